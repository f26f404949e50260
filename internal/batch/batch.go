// Package batch runs a file of calls, as JSON Lines, in order.
package batch

import (
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"maps"
	"slices"

	"capsule.example/capsule/internal/session"
	"capsule.example/capsule/internal/textfile"
	"capsule.example/capsule/runtime/wire"
)

// readAhead is how many parsed lines may wait for their turn.
const readAhead = 16

// Batch is a file of {"method": ..., "args": {...}, "id": ...}, one on a line.
// Args and id may be left out, and blank lines are skipped.
type Batch struct {
	// Name is what errors call Input.
	Name  string
	Input io.Reader
	// ID, if set, gives each line without an id of its own the id ID-NUMBER, so
	// that the same file can be run again.
	ID string
	// Repeat says that the file may have been run before, after Since.
	Repeat bool
	Since  session.Mark
}

// Failure is the "$error" of a failed call's line.
type Failure struct {
	*wire.Error
	session.Unsettled
}

// ErrStopped is in the error of a batch that did not reach its end.
var ErrStopped = errors.New("the batch stopped")

// Run writes a line to out for each call, as soon as it is known. A failure does
// not stop the rest; Run returns the first, or if it stops early, an unknown outcome.
func (b Batch) Run(ctx context.Context, conn *session.Conn, out io.Writer) error {
	reading, stop := context.WithCancel(ctx)
	defer stop()
	steps := make(chan session.Step, readAhead)
	go b.read(reading, steps)

	encoder := json.NewEncoder(out)
	encoder.SetEscapeHTML(false)
	var first, unknown error
	calls, failures := 0, 0
	err := conn.Ordered(ctx, steps, func(result []byte, err error) error {
		if calls++; err == nil {
			return encoder.Encode(json.RawMessage(result))
		}
		if failures++; first == nil {
			first = fmt.Errorf("call %d: %w", calls, err)
		}
		if unknown == nil && wire.CodeOf(err) == wire.Unknown {
			unknown = fmt.Errorf("call %d: %w", calls, err)
		}
		return encoder.Encode(map[string]Failure{"$error": {wire.AsError(err), session.UnsettledIn(err)}})
	})
	switch {
	case first != nil && err != nil:
		return fmt.Errorf("%w; %w at call %d: %w", cmp.Or(unknown, first), ErrStopped, calls, err)
	case first != nil:
		return fmt.Errorf("%d of %d calls failed; the first was %w", failures, calls, first)
	case err != nil:
		return fmt.Errorf("%w at call %d: %w", ErrStopped, calls, err)
	}
	return nil
}

func (b Batch) read(ctx context.Context, steps chan<- session.Step) {
	defer close(steps)
	for line := range textfile.Lines(b.Name, b.Input, session.MaxJSON) {
		step := session.Step{Err: line.Err}
		if line.Err == nil {
			// Files joined end to end have a byte order mark at each joint.
			text := bytes.TrimSpace(bytes.TrimPrefix(line.Text, []byte("\uFEFF")))
			if len(text) == 0 {
				continue
			}
			if step.Call, step.Err = parseLine(text); step.Err != nil {
				step.Err = fmt.Errorf("%s: line %d: %w", b.Name, line.Number, step.Err)
			} else if step.Call.ID == "" && b.ID != "" {
				step.Call.ID = fmt.Sprintf("%s-%d", b.ID, line.Number)
			}
			step.Call.Repeat, step.Call.Since = b.Repeat, b.Since
		}
		select {
		case steps <- step:
		case <-ctx.Done():
			return
		}
	}
}

func parseLine(text []byte) (call session.Call, err error) {
	const shape = `write each call as {"method": "NAME", "args": {...}}`
	members, err := session.ParseArgs(text)
	if err != nil {
		return call, wire.AsError(err).WithHint(shape)
	}
	for _, name := range slices.Sorted(maps.Keys(members)) {
		switch name {
		case "method":
			err = json.Unmarshal(members[name], &call.Method)
		case "id":
			err = json.Unmarshal(members[name], &call.ID)
		case "args":
			if call.JSON, err = session.ParseArgs(members[name]); err != nil {
				return call, fmt.Errorf("args: %w", err)
			}
		default:
			return call, wire.Errorf(wire.Invalid, "unknown field %.40q", name).WithHint(shape)
		}
		if err != nil {
			return call, wire.Errorf(wire.Invalid, "%s must be a string", name)
		}
	}
	if call.Method == "" {
		return call, wire.Errorf(wire.Invalid, "the method is missing").WithHint(shape)
	}
	return call, nil
}
