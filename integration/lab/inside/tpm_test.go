//go:build inlab

package inside

import (
	"os"
	"strings"
	"syscall"
	"testing"

	"github.com/google/go-tpm/tpm2/transport"

	"capsule.example/capsule/integration/conformance"
	"capsule.example/capsule/internal/tpmtest"
)

// The lab's firmware measures its boot, and Linux's driver stands before the TPM.
func TestHostTPM(t *testing.T) {
	const path, untrusted = "/dev/tpmrm0", 4
	// A descriptor that does not block may read before the response is there.
	fd, err := syscall.Open(path, syscall.O_RDWR|syscall.O_CLOEXEC, 0)
	if err != nil {
		t.Fatal(err)
	}
	device := transport.FromReadWriteCloser(os.NewFile(uintptr(fd), path))
	defer device.Close()
	maker := tpmtest.NewMaker()
	maker.Endorse(device)

	home := conformance.NewHome(t, capsule)
	home.Write(t, "makers.pem", string(maker.Root))
	home.StartHost(t, "local", "--tpm", path, "--tpm-pcrs", "0,2,4,7", "--driver", "process")
	home.Must(t, "tpm", "request", "-o", "request")
	home.Must(t, "tpm", "challenge", "request", "--roots", "makers.pem", "-o", "challenge")
	home.Must(t, "tpm", "answer", "challenge", "-o", "answer")
	issued := home.Must(t, "tpm", "issue", "answer", "--roots", "makers.pem", "-o", "statements")
	pcr, err := os.ReadFile("/sys/class/tpm/tpm0/pcr-sha256/4")
	if err != nil || !strings.Contains(issued, `, 4, "`+strings.ToLower(strings.TrimSpace(string(pcr)))+`")`) {
		t.Fatalf("Linux reads PCR 4 as %s (%v), and the authority says:\n%s", pcr, err, issued)
	}

	refused := func(why string) {
		t.Helper()
		if said := home.Expect(t, untrusted, "host", "start").Stderr; !strings.Contains(said, why) {
			t.Fatalf("the refusal is %q, not for %q", said, why)
		}
	}
	hosts := "cd '" + home.Dir + "/home/hosts'; "
	home.Must(t, "host", "stop")
	shell(t, hosts+"cp -a local ../old")
	home.Must(t, "host", "start")
	home.Must(t, "host", "stop")
	shell(t, hosts+"mv local ../new; mv ../old local")
	refused("not the newest copy")
	shell(t, hosts+"rm -r local; mv ../new local")
	tpmtest.Measure(device, 4, "another hypervisor")
	refused("PCRs [4] differ")
}
