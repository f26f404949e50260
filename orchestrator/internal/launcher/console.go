//go:build linux

package launcher

import (
	"bytes"
	"fmt"
	"strings"
	"sync"
)

const (
	// maxConsole is how much of the end of an instance's output is kept.
	maxConsole = 16 << 10
	// maxCause is how much of a guest's last line is quoted as the cause of its end.
	maxCause = 200
	// haltPrefix starts the last line of a guest that halts itself.
	haltPrefix = "capsule: halted: "
)

// console keeps the end of a guest's output, escaped so that it cannot steer a terminal.
type console struct {
	mu      sync.Mutex
	text    []byte
	written int // by this guest; the rest of text is from earlier ones
}

func newConsole(earlier []byte) *console {
	c := &console{}
	_, _ = c.Write(earlier)
	if len(earlier) > 0 && !bytes.HasSuffix(earlier, []byte("\n")) {
		c.text = append(c.text, '\n')
	}
	c.written = 0
	return c
}

func (c *console) Write(p []byte) (int, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	before := len(c.text)
	for _, b := range p[max(0, len(p)-maxConsole):] {
		if b == '\n' || ' ' <= b && b <= '~' {
			c.text = append(c.text, b)
		} else {
			c.text = fmt.Appendf(c.text, `\x%02x`, b)
		}
	}
	c.written = min(c.written+len(c.text)-before, maxConsole)
	if len(c.text) > 2*maxConsole {
		c.text = append(c.text[:0], c.tail(maxConsole)...)
	}
	return len(p), nil
}

func (c *console) tail(n int) []byte { return c.text[max(0, len(c.text)-n):] }

func (c *console) String() string {
	c.mu.Lock()
	defer c.mu.Unlock()
	return string(c.tail(maxConsole))
}

func (c *console) changed() bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.written > 0
}

// haltCause returns why this guest says that it halted, if it does.
func (c *console) haltCause() (string, bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	text := strings.TrimRight(string(c.tail(c.written)), "\n")
	cause, ok := strings.CutPrefix(text[strings.LastIndexByte(text, '\n')+1:], haltPrefix)
	return cause[:min(len(cause), maxCause)], ok
}
