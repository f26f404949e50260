package hub

import (
	"net/http"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promauto"
	"github.com/prometheus/client_golang/prometheus/promhttp"
)

// metrics has no label that a caller or a guest can choose.
type metrics struct {
	registry                  *prometheus.Registry
	sessions                  prometheus.Counter
	refusals, ends, transfers *prometheus.CounterVec
	boots, writes             prometheus.Histogram
}

func newMetrics(h *Hub) *metrics {
	registry := prometheus.NewRegistry()
	registry.MustRegister(collectors.NewGoCollector(), replacements{h})
	factory := promauto.With(registry)
	counters := func(name, help, label string) *prometheus.CounterVec {
		return factory.NewCounterVec(prometheus.CounterOpts{Name: name, Help: help}, []string{label})
	}
	seconds := func(name, help string, least float64) prometheus.Histogram {
		return factory.NewHistogram(prometheus.HistogramOpts{Name: name, Help: help, Buckets: prometheus.ExponentialBuckets(least, 2, 12)})
	}
	gauge := func(name, help string, read func() int) {
		factory.NewGaugeFunc(prometheus.GaugeOpts{Name: name, Help: help}, func() float64 { return float64(read()) })
	}
	gauge("capsule_guests_running", "Guests that run, spares included.", func() (running int) {
		h.locked(func() {
			for _, g := range h.guests {
				if g.run != nil {
					running++
				}
			}
		})
		return running
	})
	gauge("capsule_guest_memory_bytes", "Memory given to running guests.", func() (bytes int) {
		h.locked(func() { bytes = h.memoryMiB << 20 })
		return bytes
	})
	gauge("capsule_instances", "Capsules and unfinished instances.", func() (count int) {
		_ = h.records.view(func(tx *txn) error {
			for _, used := range usage.all(tx, nil) {
				count += used
			}
			return nil
		})
		return count
	})
	gauge("capsule_transfers_pending", "Transfers that are neither finished nor given up.", func() int {
		pending, _ := h.records.pending(nil)
		return len(pending)
	})
	gauge("capsule_connections", "Open connections from the network.", h.callers.size)
	gauge("capsule_egress_connections", "Open connections of guests.", func() int { return int(h.egress.Load()) })
	return &metrics{
		registry:  registry,
		sessions:  factory.NewCounter(prometheus.CounterOpts{Name: "capsule_sessions_total", Help: "Sessions relayed."}),
		refusals:  counters("capsule_refusals_total", "Requests that were refused or failed.", "kind"),
		ends:      counters("capsule_guest_ends_total", "Guests that ended.", "reason"),
		transfers: counters("capsule_transfers_total", "Transfers carried to their end.", "outcome"),
		boots:     seconds("capsule_boot_seconds", "Time to boot a guest.", 0.05),
		writes:    seconds("capsule_write_seconds", "Time to store sealed state durably.", 0.0001),
	}
}

// Monitor serves /metrics and /healthz.
func (h *Hub) Monitor() http.Handler {
	mux := http.NewServeMux()
	mux.Handle("GET /metrics", promhttp.HandlerFor(h.metrics.registry, promhttp.HandlerOpts{MaxRequestsInFlight: 4}))
	mux.HandleFunc("GET /healthz", h.serveHealth)
	return mux
}
