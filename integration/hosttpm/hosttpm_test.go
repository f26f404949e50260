//go:build linux

// Package hosttpm tests the capsule binary on hosts whose own TPM is a real swtpm.
package hosttpm

import (
	"bytes"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"syscall"
	"testing"

	"capsule.example/capsule/integration/internal/harness"
	"capsule.example/capsule/internal/tpmtest"
	"capsule.example/capsule/runtime/attest"
)

func TestMain(m *testing.M) { os.Exit(harness.Main(m)) }

// The exit codes.
const (
	failed    = 1
	invalid   = 2
	denied    = 3
	untrusted = 4
)

func declaration(host, more string) string {
	return fmt.Sprintf(`
capsule "hello" {
  image = "echo"
  owner = "alice"
  host  = %q
  accept_process = true
  allow "Echo" {
    to = ["shop"]
    budget "calls" {
      limit = 3
      spend = 1
    }
  }
  %s
}`, host, more)
}

var echo = []string{"call", "hello", "Echo", "text=hi", "--as", "shop"}

// backup returns the function that puts a folder back as it is now.
func backup(t *testing.T, h *harness.Home, dir string) func() {
	saved := filepath.Join(t.TempDir(), "copy")
	duplicate := func(from, to string) {
		output, err := []byte(nil), os.RemoveAll(to)
		if err == nil {
			output, err = h.Program("cp", "-a", from, to).CombinedOutput()
		}
		if err != nil {
			t.Fatalf("%v: %s", err, output)
		}
	}
	duplicate(dir, saved)
	return func() { duplicate(saved, dir) }
}

func TestOldCopiesAreRefused(t *testing.T) {
	h, tpm := harness.NewHome(t, "alice", "shop"), tpmtest.New(t)
	host := h.StartHost("vault", "--tpm", tpm.Path, "--tpm-pcrs", "4,0", "--driver", "process")
	part := func(name string) string { return filepath.Join(host.Dir, name) }
	h.Apply(declaration("vault", ""))
	h.OK(echo...)
	wantEncrypted(t, part("launcher/instances"))
	h.OK("host", "stop", "vault")
	oldFolder, oldVTPMs, oldHub := backup(t, h, host.Dir), backup(t, h, part("launcher/instances")), backup(t, h, part("hub"))

	h.OK("host", "start", "vault")
	h.OK(echo...)
	h.OK("host", "stop", "vault")
	newest := backup(t, h, host.Dir)
	oldFolder()
	h.Fails(untrusted, "host", "start", "vault").Says("not the newest copy")
	h.Fails(failed, echo...).Says("not running")
	// Nor does it help to lose the settings or the anchor.
	if err := errors.Join(os.Remove(part("settings.json")), os.RemoveAll(part("anchor"))); err != nil {
		t.Fatal(err)
	}
	h.Fails(untrusted, "host", "start", "vault").Says("missing or was changed")

	// The newest anchor, with the old vTPM and the sealed state that goes with it.
	newest()
	newVTPMs, newHub := backup(t, h, part("launcher/instances")), backup(t, h, part("hub"))
	oldVTPMs()
	oldHub()
	h.OK("host", "start", "vault")
	h.Fails(untrusted, echo...).Says("older than the host's TPM allows")
	h.OK("host", "stop", "vault")

	newVTPMs()
	newHub()
	host = h.StartHost("vault")
	h.OK(echo...)
	if err := syscall.Kill(host.LauncherPID, syscall.SIGKILL); err != nil {
		t.Fatal(err)
	}
	tpm.PowerOff()
	h.OK("host", "stop", "vault")
	tpm.Boot("expected")
	h.OK("host", "start", "vault")
	h.Fails(denied, echo...).Says("budget calls has 0 left")

	// A capsule whose instance was destroyed stays so.
	h.OK("host", "stop", "vault")
	oldVTPMs, oldHub = backup(t, h, part("launcher/instances")), backup(t, h, part("hub"))
	oldRecords := backup(t, h, filepath.Join(h.Dir, "records"))
	h.OK("host", "start", "vault")
	h.OK("destroy", "--yes")
	h.OK("host", "stop", "vault")
	oldVTPMs()
	oldHub()
	oldRecords()
	h.OK("host", "start", "vault")
	h.Fails(untrusted, echo...).Says("older than the host's TPM allows")
}

// wantEncrypted searches the stored and the working state of vTPMs for what each
// of them holds: the handle and hash algorithm of its anchor.
func wantEncrypted(t *testing.T, dir string) {
	t.Helper()
	anchorPublic := []byte{byte(attest.AnchorIndex >> 24), 0, 0, byte(attest.AnchorIndex & 0xff), 0, 0x0b}
	searched := 0
	err := filepath.WalkDir(dir, func(path string, entry fs.DirEntry, err error) error {
		if err != nil || entry.Name() != "state" && entry.Name() != "tpm2-00.permall" {
			return err
		}
		if searched++; bytes.Contains(harness.Must(os.ReadFile(path)), anchorPublic) {
			t.Errorf("%s is not encrypted", path)
		}
		return nil
	})
	if err != nil || searched != 2 {
		t.Fatalf("searched %d files: %v", searched, err)
	}
}

func TestNoSettingDoesWithoutTheTPM(t *testing.T) {
	h, tpm := harness.NewHome(t), tpmtest.New(t)
	h.Fails(invalid, "host", "start", "vault", "--tpm", "")
	h.Fails(invalid, "host", "start", "vault", "--tpm-pcrs", "4").Says("--tpm /dev/tpmrm0")
	h.Fails(invalid, "host", "start", "vault", "--tpm", tpm.Path, "--tpm-pcrs", "16")
	host := h.StartHost("vault", "--tpm", tpm.Path, "--tpm-pcrs", "0,4", "--driver", "process")
	h.OK("host", "start", "vault", "--tpm", tpm.Path, "--tpm-pcrs", "0,4")
	h.OK("host", "stop", "vault")
	h.Fails(invalid, "host", "start", "vault", "--tpm-pcrs", "0").Says("for good")
	h.Fails(untrusted, "host", "start", "vault", "--tpm", tpmtest.New(t).Path).Says("not this TPM's")

	tpm.Boot("another")
	h.Fails(untrusted, "host", "start", "vault").Says("PCRs [4] differ")
	tpm.PowerOff()
	h.Fails(failed, "host", "start", "vault").Says("cannot be opened")
	h.OK("host", "key", "vault").Says(host.Machine.String())
	h.OK("host", "ls").Says(host.Machine.String())

	tpm.Boot("expected")
	if err := os.Remove(filepath.Join(host.Dir, "machine.key")); err != nil {
		t.Fatal(err)
	}
	h.Fails(untrusted, "host", "start", "vault").Says("is missing")

	h.OK("host", "key", "plain")
	h.Fails(invalid, "host", "start", "plain", "--tpm", tpm.Path).Says("cannot move into a TPM")
	h.Fails(invalid, "tpm", "request", "plain")
}

func TestAnOwnerRequiresTheExpectedBoot(t *testing.T) {
	h, maker := harness.NewHome(t, "alice", "shop", "ca"), tpmtest.NewMaker()
	h.Write("makers.pem", string(maker.Root))
	h.Write("others.pem", string(tpmtest.NewMaker().Root))
	for name, system := range map[string]string{"east": "expected", "west": "expected", "odd": "another"} {
		tpm := tpmtest.New(t)
		tpm.Use(maker.Endorse)
		tpm.Boot(system)
		h.StartHost(name, "--tpm", tpm.Path, "--tpm-pcrs", "0,4", "--driver", "process")
		h.OK("tpm", "request", name, "-o", "request")
		h.Fails(untrusted, "tpm", "challenge", "request", "--as", "ca", "--roots", "others.pem")
		h.OK("tpm", "challenge", "request", "--as", "ca", "--roots", "makers.pem", "-o", "challenge")
		h.OK("tpm", "answer", "challenge", name, "-o", "answer")
		h.OK("tpm", "issue", "answer", "--as", "ca", "--roots", "makers.pem", "--expires", "30d", "-o", name).Says(fmt.Sprintf("%x", tpmtest.PCR(system)))
	}
	declare := func(statements string) string {
		return declaration("east", fmt.Sprintf(`host_statements = [%s]
  policy = <<-EOT
    alice says CanHost($m) if HasTPM($m), HasPCR($m, 4, "%x").
    alice says ca can say HasTPM($m).
    alice says ca can say HasPCR($m, $index, $value).
  EOT`, statements, tpmtest.PCR("expected")))
	}
	h.Apply(declare(`"east/tpm.statement", "east/pcr4.statement"`))
	h.Fails(denied, "migrate", "hello", "--to", "odd", "--with", "odd/tpm.statement", "--with", "odd/pcr4.statement", "--with", "west/pcr4.statement")
	h.Fails(denied, "migrate", "hello", "--to", "west", "--with", "west/tpm.statement")
	h.OK("migrate", "hello", "--to", "west", "--with", "west/tpm.statement", "--with", "west/pcr4.statement")
	h.OK(echo...)
}
