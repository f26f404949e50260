package main

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"slices"
	"strconv"
	"strings"
	"sync"
	"text/tabwriter"
	"unicode"

	"golang.org/x/term"

	"capsule.example/capsule/hcl"
	"capsule.example/capsule/internal/session"
	"capsule.example/capsule/orchestrator"
	"capsule.example/capsule/runtime/wire"
)

// The exit codes.
const (
	exitFailed    = 1
	exitUsage     = 2
	exitDenied    = 3
	exitUntrusted = 4
	exitPending   = 5
	exitUnknown   = 6
	exitLimit     = 7
)

var exitCodes = map[wire.Code]int{
	wire.Invalid: exitUsage, wire.Denied: exitDenied, wire.Untrusted: exitUntrusted, wire.Unknown: exitUnknown, wire.Limit: exitLimit,
}

// exitQuietly ends a command that has said all there is to say.
type exitQuietly int

func (e exitQuietly) Error() string { return "exit status " + strconv.Itoa(int(e)) }

// output sends results to standard output, and progress and errors to standard error.
type output struct {
	stdout, stderr *os.File
	json           bool

	mu sync.Mutex
	// reported is set once standard output has its result.
	reported bool
	// On a terminal, the steps under way share one line.
	live    bool
	running []step
}

type step struct{ subject, text string }

func newOutput(stdout, stderr *os.File) *output {
	return &output{stdout: stdout, stderr: stderr, live: isTerminal(stderr) && os.Getenv("TERM") != "dumb"}
}

func isTerminal(file *os.File) bool { return term.IsTerminal(int(file.Fd())) }

// plain keeps text from a host, a guest or a file from driving the terminal.
func plain(text string) string {
	var safe strings.Builder
	for _, r := range text {
		if r == '\n' || r == '\t' || !unicode.IsControl(r) && !unicode.Is(unicode.Bidi_Control, r) {
			safe.WriteRune(r)
		} else {
			fmt.Fprintf(&safe, `\u%04x`, r)
		}
	}
	return safe.String()
}

// plainLines applies plain to writes of whole lines. JSON keeps its meaning.
type plainLines struct{ io.Writer }

func (w plainLines) Write(lines []byte) (int, error) {
	if _, err := io.WriteString(w.Writer, plain(string(lines))); err != nil {
		return 0, err
	}
	return len(lines), nil
}

// oneLine is plain for text that must not pass for another line or column.
func oneLine(text string) string {
	return strings.NewReplacer("\n", `\n`, "\t", `\t`).Replace(plain(text))
}

const clearLine = "\r\x1b[K"

func (o *output) progress(subject, text string) {
	o.mu.Lock()
	defer o.mu.Unlock()
	line := oneLine(subject + ": " + text)
	if !o.live {
		fmt.Fprintln(o.stderr, line)
		return
	}
	o.running = slices.DeleteFunc(o.running, func(s step) bool { return s.subject == subject || !strings.Contains(s.subject, "/") })
	fmt.Fprint(o.stderr, clearLine)
	if verb, _, _ := strings.Cut(text, " "); strings.HasSuffix(verb, "ing") {
		o.running = append(o.running, step{subject, line})
	} else {
		fmt.Fprintln(o.stderr, line)
	}
	var status []string
	for _, s := range o.running {
		status = append(status, s.text)
	}
	width, _, _ := term.GetSize(int(o.stderr.Fd()))
	shown := []rune(strings.Join(status, " | "))
	fmt.Fprint(o.stderr, string(shown[:min(len(shown), max(width, 40)-1)]))
}

// settle clears the line of steps.
func (o *output) settle() {
	o.mu.Lock()
	defer o.mu.Unlock()
	if len(o.running) > 0 {
		o.running = nil
		fmt.Fprint(o.stderr, clearLine)
	}
}

func (o *output) notef(format string, args ...any) {
	o.settle()
	fmt.Fprintln(o.stderr, plain(fmt.Sprintf(format, args...)))
}

// page is a result as people read it. Tabs make columns.
type page struct{ w io.Writer }

func (p page) linef(format string, args ...any) {
	fmt.Fprintln(p.w, oneLine(fmt.Sprintf(format, args...)))
}

func (p page) text(text string) { fmt.Fprintln(p.w, plain(strings.TrimSuffix(text, "\n"))) }

func (p page) row(cells ...any) {
	texts := make([]string, len(cells))
	for i, cell := range cells {
		texts[i] = oneLine(fmt.Sprint(cell))
	}
	fmt.Fprintln(p.w, strings.TrimRight(strings.Join(texts, "\t"), "\t"))
}

// report prints a result as JSON, or as show writes it.
func report[T any](o *output, result T, show func(page)) error {
	o.settle()
	o.reported = true
	if o.json {
		encoder := json.NewEncoder(plainLines{o.stdout})
		encoder.SetEscapeHTML(false)
		return encoder.Encode(result)
	}
	columns := tabwriter.NewWriter(o.stdout, 0, 0, 2, ' ', 0)
	show(page{columns})
	return columns.Flush()
}

// failure is an error as JSON.
type failure struct {
	*wire.Error
	session.Unsettled
	Diagnostics hcl.Diagnostics `json:"diagnostics,omitempty"`
}

// exit prints err, and returns its exit code.
func (o *output) exit(err error) int {
	o.settle()
	if quiet, ok := errors.AsType[exitQuietly](err); ok || err == nil {
		return int(quiet)
	}
	refusal := wire.AsError(err)
	diagnostics, _ := errors.AsType[hcl.Diagnostics](err)
	if o.json && !o.reported {
		_ = report(o, map[string]failure{"$error": {refusal, session.UnsettledIn(err), diagnostics}}, nil)
	}
	errs := []error{err}
	if joined, ok := errors.AsType[orchestrator.Failures](err); ok {
		errs = joined
	}
	for _, each := range errs {
		if diagnostics != nil {
			o.notef("%s", strings.TrimSpace(each.Error()))
			continue
		}
		o.notef("capsule: %v", each)
		if hint := wire.AsError(each).Hint; hint != "" {
			o.notef("hint: %s", hint)
		}
	}
	if code, special := exitCodes[refusal.Code]; special {
		return code
	}
	return exitFailed
}
