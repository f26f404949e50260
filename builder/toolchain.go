package builder

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"time"

	"capsule.example/capsule/runtime/wire"
)

// keptSettings say where Go finds and keeps things. They cannot change what it
// builds, since go.sum fixes every download. All its other settings are dropped.
var keptSettings = []string{
	"GOAUTH", "GOCACHE", "GOINSECURE", "GOMODCACHE", "GONOPROXY", "GONOSUMDB",
	"GOPATH", "GOPRIVATE", "GOPROXY", "GOSUMDB", "GOTMPDIR", "GOVCS",
}

var fixedSettings = []string{
	"CGO_ENABLED=0", "GO111MODULE=on", "GOAMD64=v1", "GOFIPS140=off", "GOFLAGS=-mod=readonly", "GOWORK=off",
}

// stopPatience is how long an interrupted program gets to end its children.
const stopPatience = 5 * time.Second

// toolchain is a go command, cut off from the user's settings.
type toolchain struct {
	program string
	version string
	env     []string
}

func (b *Builder) findToolchain(ctx context.Context) (*toolchain, error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.toolchain != nil {
		return b.toolchain, nil
	}
	empty, err := newWorkspace("")
	if err != nil {
		return nil, err
	}
	hint := fmt.Sprintf("install Go %s or later from https://go.dev/dl, or use an image file that was built elsewhere", empty.goVersion)
	program, err := exec.LookPath("go")
	if err != nil {
		return nil, wire.Errorf(wire.Failed, "building an image needs Go, and there is no go command on the PATH").WithHint("%s", hint)
	}

	// Asked beside a go.mod, the go command answers for the toolchain that
	// the user's GOTOOLCHAIN selects for it.
	dir, err := b.cache.workDir()
	if err != nil {
		return nil, err
	}
	defer os.RemoveAll(dir)
	if err := (tree{"go.mod": fmt.Appendf(nil, "module probe\ngo %s\n", empty.goVersion)}).write(dir); err != nil {
		return nil, err
	}
	asked := toolchain{program: program, env: slices.Concat(
		environment(slices.Concat(keptSettings, []string{"GOENV", "GOROOT", "GOTOOLCHAIN"})),
		fixedSettings, []string{"GOEXPERIMENT=none"},
	)}
	output, err := asked.run(ctx, dir, describeProgram.system, slices.Concat([]string{"env", "-json", "GOROOT", "GOVERSION"}, keptSettings)...)
	var settings map[string]string
	if err == nil {
		err = json.Unmarshal(output, &settings)
	}
	if ctx.Err() != nil {
		return nil, context.Cause(ctx)
	}
	if err != nil {
		return nil, wire.Errorf(wire.Failed, "the go command does not work: %v", err).WithHint("%s", hint)
	}

	b.toolchain = &toolchain{
		program: filepath.Join(settings["GOROOT"], "bin", "go"+executableSuffix()),
		version: settings["GOVERSION"],
		env:     slices.Concat(environment(nil), fixedSettings, []string{"GOENV=off", "GOTOOLCHAIN=local"}),
	}
	for _, name := range keptSettings {
		b.toolchain.env = append(b.toolchain.env, name+"="+settings[name])
	}
	return b.toolchain, nil
}

// environment is that of this process without Go's variables, except for kept.
func environment(kept []string) []string {
	return slices.DeleteFunc(os.Environ(), func(variable string) bool {
		name, _, _ := strings.Cut(strings.ToUpper(variable), "=")
		ofGo := strings.HasPrefix(name, "CGO_") || strings.HasPrefix(name, "GO") && !strings.HasPrefix(name, "GOOGLE")
		return ofGo && !slices.Contains(kept, name)
	})
}

// system is a GOOS and a GOARCH.
type system struct{ os, arch string }

// complaint is what a program that failed wrote to standard error.
type complaint string

func (c complaint) Error() string { return string(c) }

// run returns the standard output of the go command. If it fails, the error is a complaint.
func (t *toolchain) run(ctx context.Context, dir string, target system, args ...string) ([]byte, error) {
	command := exec.CommandContext(ctx, t.program, args...)
	command.Dir = dir
	command.Env = slices.Concat(t.env, []string{"GOOS=" + target.os, "GOARCH=" + target.arch})
	if runtime.GOOS != "windows" {
		command.Cancel = func() error { return command.Process.Signal(os.Interrupt) }
	}
	return output(ctx, command)
}

func output(ctx context.Context, command *exec.Cmd) ([]byte, error) {
	command.WaitDelay = stopPatience
	stdout, err := command.Output()
	if ctx.Err() != nil {
		return nil, context.Cause(ctx)
	}
	if exit, failed := errors.AsType[*exec.ExitError](err); failed {
		if text := bytes.TrimSpace(exit.Stderr); len(text) > 0 {
			return nil, complaint(text)
		}
		return nil, complaint(exit.Error())
	}
	return stdout, err
}

func executableSuffix() string {
	if runtime.GOOS == "windows" {
		return ".exe"
	}
	return ""
}
