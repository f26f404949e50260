//go:build linux

package swtpm

import (
	"bytes"
	"context"
	"crypto/ed25519"
	"encoding/json"
	"fmt"
	"io"
	"log"
	"os"
	"os/exec"
	"path/filepath"
	"sync"
	"syscall"
	"testing"

	"capsule.example/capsule/orchestrator/internal/proc"
	"capsule.example/capsule/policies"
	"capsule.example/capsule/runtime/attest"
	"capsule.example/capsule/runtime/wire"
)

// launcherVariable makes the test binary a launcher for the folder that it names.
const launcherVariable = "SWTPM_TEST_LAUNCHER"

var (
	machine  = ed25519.NewKeyFromSeed(bytes.Repeat([]byte{1}, ed25519.SeedSize))
	stranger = ed25519.NewKeyFromSeed(bytes.Repeat([]byte{2}, ed25519.SeedSize))

	programDir string
	// buildGuest builds the program through which tests drive the real guest client.
	buildGuest = sync.OnceValues(func() ([]byte, error) {
		return exec.Command("go", "build", "-o", programDir, "../../../runtime/internal/vtpm/testdata/guest").CombinedOutput()
	})
)

func TestMain(m *testing.M) {
	if dir := os.Getenv(launcherVariable); dir != "" {
		runLauncher(dir)
		return
	}
	var err error
	if programDir, err = os.MkdirTemp("", "swtpm-test"); err != nil {
		log.Fatal(err)
	}
	defer os.RemoveAll(programDir)
	m.Run()
}

func runLauncher(dir string) {
	tpm, err := Start(context.Background(), configFor(dir))
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println(tpm.process.command.Process.Pid)
	_, _ = io.Copy(io.Discard, os.Stdin)
}

func configFor(dir string) Config {
	return Config{
		StateDir: dir, Create: true, Measurement: wire.Digest{1}, MachineKey: machine,
		Operators: []wire.Key{policies.KeyOf(stranger)}, Driver: "qemu", Instance: wire.ID{2},
	}
}

func existing(dir string) Config {
	config := configFor(dir)
	config.Create = false
	return config
}

func start(t testing.TB, config Config) *TPM {
	t.Helper()
	tpm, err := Start(t.Context(), config)
	check(t, err)
	t.Cleanup(func() { check(t, tpm.Close()) })
	return tpm
}

func check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func anchorOf(n int) []byte { return bytes.Repeat([]byte{byte(n)}, attest.AnchorSize) }

// connect returns a guest's end of the stream, and the result of Serve.
func connect(t testing.TB, tpm *TPM) (*os.File, <-chan error) {
	t.Helper()
	ours, theirs, err := proc.SocketPair(syscall.SOCK_STREAM)
	check(t, err)
	t.Cleanup(func() { theirs.Close() })
	served := make(chan error, 1)
	go func() { served <- tpm.Serve(ours) }()
	return theirs, served
}

type guest struct {
	t        testing.TB
	requests io.WriteCloser
	replies  *json.Decoder
	served   <-chan error
}

type reply struct {
	Data        []byte
	Evidence    attest.Evidence
	Certificate attest.Certificate
	Error       *wire.Error
}

func boot(t testing.TB, tpm *TPM) *guest {
	t.Helper()
	if output, err := buildGuest(); err != nil {
		t.Fatalf("%v: %s", err, output)
	}
	stream, served := connect(t, tpm)
	defer stream.Close()
	program := exec.Command(filepath.Join(programDir, "guest"))
	program.ExtraFiles, program.Stderr = []*os.File{stream}, os.Stderr
	requests, err := program.StdinPipe()
	check(t, err)
	replies, err := program.StdoutPipe()
	check(t, err)
	check(t, program.Start())
	t.Cleanup(func() {
		requests.Close()
		check(t, program.Wait())
	})
	return &guest{t: t, requests: requests, replies: json.NewDecoder(replies), served: served}
}

func (g *guest) try(method string, data []byte) (r reply) {
	g.t.Helper()
	check(g.t, json.NewEncoder(g.requests).Encode(struct {
		Method string
		Data   []byte
	}{method, data}))
	check(g.t, g.replies.Decode(&r))
	return r
}

func (g *guest) call(method string, data []byte) reply {
	g.t.Helper()
	r := g.try(method, data)
	if r.Error != nil {
		g.t.Fatalf("%s: %v", method, r.Error)
	}
	return r
}
