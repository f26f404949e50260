// Package mailtest runs a real mail server, Debian's python3-aiosmtpd, on
// loopback for a test. It keeps what it accepts and relays nothing.
package mailtest

import (
	"bytes"
	_ "embed"
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"testing"

	"capsule.example/capsule/internal/localca"
)

//go:embed server.py
var script string

// Mode is how the server starts TLS. The first two are spelt as in the data of
// a notify capsule.
type Mode string

// The modes.
const (
	StartTLS Mode = "starttls"
	Implicit Mode = "implicit"
	NoTLS    Mode = "none"
)

// Fault is a way to turn mail down. Each refusal quotes the recipient.
type Fault string

// The faults.
const (
	RefuseRecipient Fault = "refuse recipient"
	RefuseMessage   Fault = "refuse message"
	DeferMessage    Fault = "defer message"
	// DropReply keeps the message, and hangs up without saying so.
	DropReply Fault = "drop reply"
)

// Config sets up a Server.
type Config struct {
	TLS Mode
	// Username and Password, if set, are required of every sender.
	Username, Password string
	// WithoutAuth lists which of PLAIN and LOGIN the server does not offer.
	WithoutAuth []string
	Fault       Fault
}

// Message is accepted mail, as Python's email package reads it.
type Message struct {
	// From and To are the envelope's.
	From string
	To   []string
	TLS  bool
	// Headers are the names of the headers, in order.
	Headers       []string
	Subject, Body string
	// Defects are the breaches of the mail standards that were found.
	Defects []string
	Raw     string
}

// Server is a running mail server.
type Server struct {
	// Address is localhost:PORT.
	Address string
	// CA is in PEM.
	CA string

	t   testing.TB
	dir string
}

// Start runs a server until the test ends, as nobody if the test runs as root.
func Start(t testing.TB, config Config) *Server {
	t.Helper()
	must := func(err error) {
		t.Helper()
		if err != nil {
			t.Fatalf("starting the mail server: %v\nhint: apt-get install python3-aiosmtpd", err)
		}
	}
	identity, err := localca.New()
	must(err)
	s := &Server{CA: identity.CA, t: t, dir: t.TempDir()}
	must(os.WriteFile(filepath.Join(s.dir, "identity.pem"), []byte(identity.Certificate+identity.Key), 0o600))

	// Only Debian's own Python sees Debian's modules.
	command := exec.Command("/usr/bin/python3", "-I", "-B", "-W", "ignore", "-c", script)
	command.Dir, command.Stderr = s.dir, t.Output()
	stdin, err := command.StdinPipe()
	must(err)
	stdout, err := command.StdoutPipe()
	must(err)
	must(command.Start())
	t.Cleanup(func() {
		stdin.Close()
		if err := command.Wait(); err != nil {
			t.Errorf("the mail server failed: %v", err)
		}
	})
	must(json.NewEncoder(stdin).Encode(config))
	var port int
	_, err = fmt.Fscanln(stdout, &port)
	must(err)
	s.Address = fmt.Sprintf("localhost:%d", port)
	return s
}

// Messages returns the mail accepted so far, in order.
func (s *Server) Messages() []Message {
	s.t.Helper()
	spool, err := os.ReadFile(filepath.Join(s.dir, "messages.jsonl"))
	if err != nil {
		s.t.Fatal(err)
	}
	var messages []Message
	for line := range bytes.Lines(spool) {
		var message Message
		if err := json.Unmarshal(line, &message); err != nil {
			s.t.Fatal(err)
		}
		messages = append(messages, message)
	}
	return messages
}
