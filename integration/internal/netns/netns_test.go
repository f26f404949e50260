//go:build linux

package netns

import (
	"net"
	"os"
	"os/exec"
	"testing"
	"time"
)

const dialVariable = "NETNS_TEST_DIAL"

func TestMain(m *testing.M) {
	if address := os.Getenv(dialVariable); address != "" {
		if _, err := net.DialTimeout("tcp", address, 2*time.Second); err != nil {
			os.Exit(1)
		}
		return
	}
	os.Exit(Main(m.Run))
}

func TestLinksAreCutAndMended(t *testing.T) {
	network := New(t)
	node := network.Node()
	listener, err := net.Listen("tcp", network.IP+":0")
	if err != nil {
		t.Fatal(err)
	}
	defer listener.Close()
	reaches := func() bool {
		cmd := node.Enter(exec.Command(os.Args[0]))
		cmd.Env = append(os.Environ(), dialVariable+"="+listener.Addr().String())
		return cmd.Run() == nil
	}
	for _, step := range []struct {
		name string
		do   func()
		want bool
	}{
		{"at first", func() {}, true},
		{"cut", node.Cut, false},
		{"mended", node.Mend, true},
		{"blocked", func() { node.Block(network.IP) }, false},
		{"unblocked", func() { node.Unblock(network.IP) }, true},
	} {
		step.do()
		got := reaches()
		for giveUp := time.Now().Add(time.Minute); step.want && !got && time.Now().Before(giveUp); got = reaches() {
			time.Sleep(100 * time.Millisecond)
		}
		if got != step.want {
			t.Errorf("%s: reaches the test: %v", step.name, got)
		}
	}
}
