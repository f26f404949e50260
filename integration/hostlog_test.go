//go:build linux

package integration

import (
	"errors"
	"os"
	"strings"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"capsule.example/capsule/integration/internal/harness"
)

// stalledPipe returns a full pipe that nobody reads.
func stalledPipe(t *testing.T) *os.File {
	reader, writer, err := os.Pipe()
	check(err)
	t.Cleanup(func() { reader.Close() })
	harness.Must(writer.Write(make([]byte, harness.Must(unix.FcntlInt(writer.Fd(), unix.F_GETPIPE_SZ, 0)))))
	return writer
}

func TestFailedHostExitsThoughNobodyReadsWhy(t *testing.T) {
	t.Parallel()
	run, output := harness.NewHome(t).Command("host", "run", "--allow-egress=lan"), stalledPipe(t)
	defer output.Close()
	run.Stderr = output
	check(run.Start())
	defer time.AfterFunc(harness.Patience, func() { _ = run.Process.Kill() }).Stop()
	if err := run.Wait(); run.ProcessState.ExitCode() != failed {
		t.Errorf("host run: %v", err)
	}
}

func TestHostOutlivesTheReaderOfItsOutput(t *testing.T) {
	t.Parallel()
	for name, open := range map[string]func(*testing.T) *os.File{
		"stalled": stalledPipe,
		"dead": func(*testing.T) *os.File {
			reader, writer, err := os.Pipe()
			check(errors.Join(err, reader.Close()))
			return writer
		},
		"full": func(*testing.T) *os.File { return harness.Must(os.OpenFile("/dev/full", os.O_WRONLY, 0)) },
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			h, output := harness.NewHome(t, "alice", "shop"), open(t)
			defer output.Close()
			run := h.Command("host", "run", "east", "--driver=process", "--pool=0")
			run.Stdout, run.Stderr = output, output
			check(run.Start())
			ended := make(chan error, 1)
			go func() { ended <- run.Wait() }()
			harness.Eventually(t, "the host to run", func() bool {
				return len(ended) > 0 || strings.Contains(h.Run("host", "status", "east").Stdout, "running")
			})
			h.Apply(edit(onEast(example(t, "echo.hcl")), "\n  image ", "\n  accept_process = true\n  image "))
			check(syscall.Kill(h.Host("east").HubPID, syscall.SIGKILL))
			h.OK("call", "hello", "Echo", "text=hi", "--as", "shop")
			h.OK("host", "stop", "east")
			if err := <-ended; err != nil {
				t.Errorf("host run: %v", err)
			}
		})
	}
}
