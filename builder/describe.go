package builder

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"os/exec"
	"strings"
	"time"

	"capsule.example/capsule/runtime/wire"
)

// describeTimeout ends a layer whose initialization or validation hangs.
const describeTimeout = time.Minute

// description is the last line that the describe program prints.
type description struct {
	Manifest wire.Manifest
	Error    *wire.Error
}

func (b *Builder) describe(ctx context.Context, w *workspace) (wire.Manifest, error) {
	answer, err := b.ask(ctx, w, "manifest", nil)
	if said, crashed := errors.AsType[complaint](err); crashed {
		cause, _, _ := strings.Cut(string(said), "\n\ngoroutine ")
		err = wire.Errorf(wire.Invalid, "the data layer %q fails as it starts: %s", w.source, w.inUsersTerms(cause))
	}
	return answer.Manifest, err
}

func (b *Builder) validate(ctx context.Context, w *workspace, data []byte) error {
	answer, err := b.ask(ctx, w, "validate", data)
	if _, crashed := errors.AsType[complaint](err); crashed {
		// What it printed may hold the data. A run without any is safe to show.
		if _, err := b.describe(ctx, w); err != nil {
			return err
		}
		return wire.Errorf(wire.Invalid, "the data layer %q crashed while it checked the data", w.source).
			WithHint("its output is withheld; try data of the same form in the layer's unit test")
	}
	if err == nil && answer.Error != nil {
		return answer.Error
	}
	return err
}

// ask runs the layer on this machine. The data goes through a pipe, and so is
// neither on a disk nor in a list of processes.
func (b *Builder) ask(ctx context.Context, w *workspace, question string, data []byte) (description, error) {
	program, err := b.compile(ctx, w, describeProgram)
	if err != nil {
		return description{}, err
	}
	ctx, cancel := context.WithTimeoutCause(ctx, describeTimeout,
		wire.Errorf(wire.Limit, "the data layer %q gave no answer in %v", w.source, describeTimeout))
	defer cancel()
	command := exec.CommandContext(ctx, program.path, question)
	command.Env = []string{} // as in a guest; ours may hold other capsules' secrets
	command.Stdin = bytes.NewReader(data)
	printed, err := output(ctx, command)
	if err != nil {
		return description{}, err
	}
	printed = bytes.TrimSpace(printed)
	var answer description
	if json.Unmarshal(printed[bytes.LastIndexByte(printed, '\n')+1:], &answer) != nil || answer.Manifest.Layer == "" {
		return description{}, complaint("it gave no manifest with a name")
	}
	return answer, nil
}
