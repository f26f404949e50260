package host

import (
	"bytes"
	"io"
	"log/slog"
	"os"
	"os/signal"
	"sync"
	"syscall"
	"time"
)

const (
	// logQueueSize bounds the bytes that wait for a slow reader. As many again
	// may be in the hands of the writing goroutine.
	logQueueSize = 1 << 20
	// maxLogLine is where a line of the hub's is broken.
	maxLogLine = 64 << 10
	// logRetry is how often a log that refuses lines is told how many it has lost.
	logRetry = time.Second
	// logFlushTimeout is how long a host that ends waits for the reader of its output.
	logFlushTimeout = 2 * time.Second
)

// surviveBrokenPipes makes a write to a dead standard output or error fail,
// where Go would end the process. Unlike signal.Ignore, children do not inherit it.
var surviveBrokenPipes = sync.OnceFunc(func() { signal.Notify(make(chan os.Signal, 1), syscall.SIGPIPE) })

// logQueue keeps a log that stalls or fails from holding up its writers. It
// drops lines instead, and logs how many once it can.
type logQueue struct {
	host    string
	to      io.Writer
	arrived chan struct{}
	closing chan struct{}
	done    chan struct{}

	mu    sync.Mutex
	lines [][]byte
	size  int
	// overflow counts the lines after those that found no room.
	overflow int

	// These belong to the writing goroutine.
	dropped int
	torn    bool // the log ends in a part of a line
}

func newLogQueue(to io.Writer, host string) *logQueue {
	q := &logQueue{host: host, to: to, arrived: make(chan struct{}, 1), closing: make(chan struct{}), done: make(chan struct{})}
	go q.run()
	return q
}

// Write takes one whole line. It never waits for the log, and never fails.
func (q *logQueue) Write(line []byte) (int, error) {
	q.mu.Lock()
	defer q.mu.Unlock()
	if q.overflow > 0 || q.size+len(line) > logQueueSize {
		q.overflow++
	} else {
		q.lines, q.size = append(q.lines, bytes.Clone(line)), q.size+len(line)
	}
	select {
	case q.arrived <- struct{}{}:
	default:
	}
	return len(line), nil
}

func (q *logQueue) close() {
	close(q.closing)
	awaitOutput(q.done)
}

func awaitOutput(written <-chan struct{}) {
	select {
	case <-written:
	case <-time.After(logFlushTimeout):
	}
}

func (q *logQueue) run() {
	defer close(q.done)
	for {
		var retry <-chan time.Time
		if q.dropped > 0 {
			retry = time.After(logRetry)
		}
		select {
		case <-q.arrived:
		case <-retry:
		case <-q.closing:
			q.flush()
			return
		}
		q.flush()
	}
}

func (q *logQueue) flush() {
	q.mu.Lock()
	lines, overflow := q.lines, q.overflow
	q.lines, q.size, q.overflow = nil, 0, 0
	q.mu.Unlock()
	for _, line := range lines {
		if !q.reportDropped() || !q.put(line) {
			q.dropped++
		}
	}
	q.dropped += overflow
	q.reportDropped()
}

// reportDropped reports whether the log now accounts for every line so far.
func (q *logQueue) reportDropped() bool {
	if q.dropped == 0 {
		return true
	}
	var notice bytes.Buffer
	newLogger(&notice, q.host, roleLauncher).Warn("log lines were dropped", slog.Int("lines", q.dropped))
	if q.put(notice.Bytes()) {
		q.dropped = 0
	}
	return q.dropped == 0
}

func (q *logQueue) put(line []byte) bool {
	if q.torn {
		line = append([]byte{'\n'}, line...)
	}
	n, err := q.to.Write(line)
	if n > 0 {
		q.torn = line[n-1] != '\n'
	}
	return err == nil
}

// lineWriter passes a stream on one whole line at a time, so that the hub's
// lines are counted, and do not run into the launcher's.
type lineWriter struct {
	to      *logQueue
	partial []byte
}

func (w *lineWriter) Write(p []byte) (int, error) {
	for part := range bytes.Lines(p) {
		w.partial = append(w.partial, part...)
		if bytes.HasSuffix(part, []byte("\n")) || len(w.partial) >= maxLogLine {
			w.endLine()
		}
	}
	return len(p), nil
}

func (w *lineWriter) endLine() {
	if len(w.partial) > 0 {
		_, _ = w.to.Write(append(bytes.TrimSuffix(w.partial, []byte("\n")), '\n'))
		w.partial = w.partial[:0]
	}
}
