//go:build linux

package main

import (
	"context"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"capsule.example/capsule/internal/home"
	"capsule.example/capsule/internal/session"
	"capsule.example/capsule/orchestrator"
	"capsule.example/capsule/orchestrator/host"
)

const module = "capsule.example/capsule"

// rig is a home in which the product is used as the command line uses it.
type rig struct {
	*orchestrator.Orchestrator
	ctx      context.Context
	dir      string
	cleanups []func()
	made     int
	// driver is what capsules attest, once that is known.
	driver string
}

func newRig(ctx context.Context) *rig {
	dir := must(os.MkdirTemp("", "capsule-bench-"))
	r := &rig{ctx: ctx, dir: dir, Orchestrator: orchestrator.Open(must(home.At(filepath.Join(dir, "home"))))}
	r.later(func() { os.RemoveAll(dir) })
	for _, name := range []string{"alice", "shop", "other"} {
		must(r.Keys.Generate(name, ""))
	}
	return r
}

func (r *rig) later(cleanup func()) { r.cleanups = append(r.cleanups, cleanup) }

// within ends what do starts.
func (r *rig) within(do func()) {
	outer := r.cleanups
	r.cleanups = nil
	defer func() {
		r.close()
		r.cleanups = outer
	}()
	do()
}

func (r *rig) close() {
	for _, cleanup := range slices.Backward(r.cleanups) {
		cleanup()
	}
}

func (r *rig) newName(prefix string) string {
	r.made++
	return fmt.Sprint(prefix, r.made)
}

func (r *rig) newDir() string {
	dir := filepath.Join(r.dir, r.newName("d"))
	check(os.Mkdir(dir, 0o755))
	return dir
}

// host starts a host that keeps pool blank guests for each image.
func (r *rig) host(pool int) host.Status {
	settings := host.Settings{Limits: host.Limits{Pool: &pool, IdleSeconds: 3600}}
	status := must(host.Start(r.ctx, host.Config{Home: string(r.Home), Name: r.newName("host"), Settings: settings}))
	r.later(func() { _ = host.Stop(context.Background(), string(r.Home), status.Name) })
	return status
}

// declare plans declarations, and returns what applies them.
func (r *rig) declare(text string) (apply func()) {
	path := filepath.Join(r.newDir(), "main.hcl")
	check(os.WriteFile(path, []byte(text), 0o600))
	plan := must(r.Plan(r.ctx, orchestrator.Source{Path: path}, nil, true))
	return func() {
		defer plan.Close()
		check(r.Apply(r.ctx, plan))
	}
}

// declaration is that of one of alice's capsules, on which two callers may call
// methods. It returns the capsule's name too.
func (r *rig) declaration(on host.Status, image, more string, methods ...string) (name, text string) {
	name = r.newName("capsule")
	for _, method := range methods {
		more += fmt.Sprintf("\nallow %q { to = [\"shop\", \"other\"] }", method)
	}
	return name, fmt.Sprintf("capsule %q {\nimage = %q\nowner = \"alice\"\nhost = %q\n%s\n}\n", name, image, on.Name, more)
}

func (r *rig) install(on host.Status, image, more string, methods ...string) string {
	name, text := r.declaration(on, image, more, methods...)
	r.declare(text)()
	return name
}

// caller makes calls to one capsule, each under an id of its own.
type caller func(method string, args map[string]string)

func (r *rig) callerOver(conn *session.Conn) caller {
	r.later(func() { conn.Close() })
	return func(method string, args map[string]string) {
		must(conn.Call(r.ctx, session.Call{Method: method, Text: args}))
	}
}

func (r *rig) caller(name, as string) caller {
	return r.callerOver(must(r.Connect(r.ctx, name, orchestrator.Actor{Name: as})))
}

func (c caller) echo(size int) func() {
	args := map[string]string{"text": strings.Repeat("x", size)}
	return func() { c("Echo", args) }
}

// sleepAndCall is the time of a call to a capsule that has been put to sleep.
func (r *rig) sleepAndCall(name, method string, args map[string]string) probe {
	return func() (elapsed time.Duration) {
		check(r.Stop(r.ctx, name, orchestrator.Actor{}))
		r.within(func() { elapsed = timed(func() { r.caller(name, "shop")(method, args) })() })
		return elapsed
	}
}

// output runs a program in dir.
func (r *rig) output(dir string, env []string, command ...string) string {
	cmd := exec.CommandContext(r.ctx, command[0], command[1:]...)
	var complaints strings.Builder
	cmd.Dir, cmd.Env, cmd.Stderr = dir, append(os.Environ(), env...), &complaints
	printed, err := cmd.Output()
	if err != nil {
		check(fmt.Errorf("%s: %w\n%s%s", strings.Join(command, " "), err, printed, &complaints))
	}
	return string(printed)
}

var guestSystem = []string{"CGO_ENABLED=0", "GOOS=linux", "GOARCH=amd64"}

func (r *rig) goBuild(pkg, linkerFlags string) string {
	path := filepath.Join(r.dir, filepath.Base(pkg))
	r.output("", guestSystem, "go", "build", "-trimpath", "-ldflags", linkerFlags, "-o", path, module+"/"+pkg)
	return path
}
