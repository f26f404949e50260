//go:build linux

package netns

import (
	"fmt"
	"os"
	"os/exec"
	"slices"
	"strconv"
	"sync/atomic"
	"syscall"
	"testing"
)

var networks atomic.Int32

// Network is a bridge with a private /24 of its own.
type Network struct {
	// IP is the address of the test process itself.
	IP string

	t      testing.TB
	number int32
	nodes  atomic.Int32
}

// New makes a network that lasts until the test ends.
func New(t testing.TB) *Network {
	t.Helper()
	if !Isolated() {
		t.Fatal("TestMain must call netns.Main")
	}
	n := &Network{t: t, number: networks.Add(1)}
	n.IP = n.address(1)
	// Left alone, a bridge changes its hardware address as ports are added.
	n.check(ip("link", "add", "name", n.bridge(), "address", "02:00:00:00:00:01", "up", "type", "bridge"))
	t.Cleanup(func() { _ = ip("link", "delete", "dev", n.bridge()) })
	n.check(ip("address", "add", n.IP+"/24", "dev", n.bridge()))
	return n
}

func (n *Network) bridge() string { return fmt.Sprint("bridge", n.number) }

func (n *Network) address(last int32) string {
	return fmt.Sprintf("10.%d.%d.%d", 77+n.number/256, n.number%256, last)
}

func (n *Network) check(err error) {
	n.t.Helper()
	if err != nil {
		n.t.Fatal(err)
	}
}

// Node is a machine with a loopback of its own and one link to its Network.
type Node struct {
	IP string

	network *Network
	port    string
	holder  int
}

// Node plugs a new machine in.
func (n *Network) Node() *Node {
	n.t.Helper()
	number := n.nodes.Add(1) + 1
	// It keeps the namespace until its input ends, however the test does.
	holder := exec.Command("cat")
	holder.SysProcAttr = &syscall.SysProcAttr{Cloneflags: syscall.CLONE_NEWNET}
	input, err := holder.StdinPipe()
	n.check(err)
	n.check(holder.Start())
	n.t.Cleanup(func() {
		_ = input.Close()
		_ = holder.Wait()
	})
	node := &Node{IP: n.address(number), network: n, port: fmt.Sprintf("port%d-%d", n.number, number), holder: holder.Process.Pid}
	n.check(ip("link", "add", "name", node.port, "master", n.bridge(), "up", "type", "veth", "peer", "name", "eth0", "netns", strconv.Itoa(node.holder)))
	node.ip("address", "add", node.IP+"/24", "dev", "eth0")
	node.ip("link", "set", "dev", "eth0", "up")
	node.ip("link", "set", "dev", "lo", "up")
	return node
}

// Enter changes cmd to run on the node, under the process id that Start gives
// it, and returns it. What it starts stays on the node.
func (node *Node) Enter(cmd *exec.Cmd) *exec.Cmd {
	if os.Geteuid() != 0 {
		wrap(cmd, "setpriv", "--inh-caps=-all", "--ambient-caps=-all")
	}
	return node.enter(cmd)
}

func (node *Node) enter(cmd *exec.Cmd) *exec.Cmd {
	wrap(cmd, "nsenter", fmt.Sprintf("--net=/proc/%d/ns/net", node.holder))
	return cmd
}

func wrap(cmd *exec.Cmd, program string, flags ...string) {
	cmd.Args = slices.Concat([]string{program}, flags, []string{"--", cmd.Path}, cmd.Args[1:])
	var err error
	if cmd.Path, err = exec.LookPath(program); err != nil {
		cmd.Err = err
	}
}

func (node *Node) ip(args ...string) {
	node.network.t.Helper()
	node.network.check(run(node.enter(exec.Command(ipProgram(), args...))))
}

// Cut pulls the node's cable: packets are lost, and no connection is reset.
func (node *Node) Cut() { node.network.check(ip("link", "set", "dev", node.port, "down")) }

// Mend undoes Cut.
func (node *Node) Mend() { node.network.check(ip("link", "set", "dev", node.port, "up")) }

// Block parts the node from some addresses. Its own attempts fail at once, and
// theirs get no answer.
func (node *Node) Block(ips ...string) {
	for _, address := range ips {
		node.ip("route", "add", "unreachable", address)
	}
}

// Unblock undoes Block.
func (node *Node) Unblock(ips ...string) {
	for _, address := range ips {
		node.ip("route", "delete", "unreachable", address)
	}
}
