package host

import (
	"bytes"
	"encoding/json"
	"fmt"
	"strings"
	"sync"
	"syscall"
	"testing"
)

// disk is a log with room for so many bytes. Holding mu stalls it.
type disk struct {
	mu   sync.Mutex
	room int
	text bytes.Buffer
}

func (d *disk) Write(p []byte) (int, error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	n, _ := d.text.Write(p[:min(len(p), d.room-d.text.Len())])
	if n < len(p) {
		return n, syscall.ENOSPC
	}
	return n, nil
}

// account follows the log's numbered lines and its counts of dropped ones. It
// returns how many of the first there are, and the number that comes next.
func (d *disk) account(t *testing.T) (kept, next int) {
	d.mu.Lock()
	defer d.mu.Unlock()
	for text := range strings.Lines(d.text.String()) {
		var line struct{ N, Lines int }
		switch {
		case json.Unmarshal([]byte(text), &line) != nil:
		case line.Lines > 0:
			next += line.Lines
		case line.N != next:
			t.Fatalf("line %d stands where %d should", line.N, next)
		default:
			kept, next = kept+1, next+1
		}
	}
	return kept, next
}

func numberedLine(n int) []byte { return fmt.Appendf(nil, `{"n":%d,"pad":"%1000s"}`+"\n", n, "") }

func TestStalledLogDropsLinesAndCountsThem(t *testing.T) {
	const lines = 10_000
	log := &disk{room: 1 << 30}
	q := newLogQueue(log, "local")
	defer q.close()
	log.mu.Lock()
	for n := range lines {
		must(q.Write(numberedLine(n)))
	}
	log.mu.Unlock()
	eventually(t, "every line is accounted for", func() bool { _, next := log.account(t); return next == lines })
	if kept, _ := log.account(t); kept < 1000 || kept*len(numberedLine(0)) > 2*logQueueSize {
		t.Errorf("%d lines were kept", kept)
	}
}

func TestLogOnAFullDiskCountsWhatItLost(t *testing.T) {
	t.Parallel()
	log := &disk{room: 2500}
	q := newLogQueue(log, "local")
	defer q.close()
	for n := range 10 {
		must(q.Write(numberedLine(n)))
	}
	eventually(t, "the disk is full", func() bool {
		log.mu.Lock()
		defer log.mu.Unlock()
		full := log.text.Len() == log.room
		if full {
			log.room = 1 << 30
		}
		return full
	})
	eventually(t, "every line is accounted for", func() bool { _, next := log.account(t); return next == 10 })
}

func FuzzHubOutputArrivesInWholeLines(f *testing.F) {
	f.Add("one\ntw", "o\n\npanic")
	f.Add(strings.Repeat("x", maxLogLine), "y")
	f.Fuzz(func(t *testing.T, first, second string) {
		if len(first+second) > logQueueSize/4 {
			return
		}
		q := &logQueue{}
		w := &lineWriter{to: q}
		must(w.Write([]byte(first)))
		must(w.Write([]byte(second)))
		if len(w.partial) >= maxLogLine {
			t.Errorf("%d bytes are held back", len(w.partial))
		}
		w.endLine()
		var all []byte
		for _, line := range q.lines {
			if bytes.IndexByte(line, '\n') != len(line)-1 {
				t.Errorf("%q is not one line", line)
			}
			all = append(all, line[:len(line)-1]...)
		}
		if string(all) != strings.ReplaceAll(first+second, "\n", "") {
			t.Errorf("got %q", all)
		}
	})
}
