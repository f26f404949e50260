//go:build linux

package swtpm

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"reflect"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/google/go-tpm/tpm2"

	"capsule.example/capsule/policies"
	"capsule.example/capsule/runtime/attest"
	"capsule.example/capsule/runtime/wire"
)

func TestQuotes(t *testing.T) {
	config, nonce := configFor(t.TempDir()), wire.Digest{9}
	g := boot(t, start(t, config))
	evidence := g.call("Quote", nonce[:]).Evidence
	certificate, err := attest.Verify(evidence, nonce)
	check(t, err)
	want := attest.Certificate{
		Version: wire.Version, Machine: policies.KeyOf(machine), QuotingKey: certificate.QuotingKey,
		Driver: config.Driver, Operators: config.Operators, Instance: config.Instance,
	}
	identity := g.call("Identity", nil)
	if !reflect.DeepEqual(certificate, want) || !reflect.DeepEqual(identity.Certificate, want) {
		t.Errorf("verified %+v, guest has %+v, want %+v", certificate, identity.Certificate, want)
	}
	if evidence.Measurement != config.Measurement || wire.Digest(identity.Data) != config.Measurement {
		t.Errorf("quoted %s, guest has %x", evidence.Measurement, identity.Data)
	}

	refused := func(name string, e attest.Evidence, nonce wire.Digest) {
		if _, err := attest.Verify(e, nonce); wire.CodeOf(err) != wire.Untrusted {
			t.Errorf("%s: got %v, want untrusted", name, err)
		}
	}
	refused("replayed", evidence, wire.Digest{10})

	rogue := configFor(t.TempDir())
	rogue.MachineKey = stranger
	uncertified := boot(t, start(t, rogue)).call("Quote", nonce[:]).Evidence
	uncertified.Certificate = evidence.Certificate
	refused("uncertified vTPM", uncertified, nonce)

	other := configFor(t.TempDir())
	other.Measurement[0]++
	relabelled := boot(t, start(t, other)).call("Quote", nonce[:]).Evidence
	relabelled.Measurement = config.Measurement
	refused("another image", relabelled, nonce)
}

func TestStateSurvivesHardStops(t *testing.T) {
	dir := t.TempDir()
	first := start(t, configFor(dir))
	g := boot(t, first)
	if anchor := g.call("ReadAnchor", nil).Data; anchor != nil {
		t.Fatalf("a new vTPM has the anchor %x", anchor)
	}
	key, quotingKey := g.call("SealingKey", nil).Data, g.call("Identity", nil).Certificate.QuotingKey
	g.call("WriteAnchor", anchorOf(0))
	check(t, first.Close())

	random := rand.New(rand.NewPCG(1, 2))
	acknowledged := 0
	for stop := range 50 {
		config := configFor(dir)
		config.Create = stop%2 == 0 // Create must not replace anything
		tpm := start(t, config)
		g := boot(t, tpm)
		if !bytes.Equal(g.call("SealingKey", nil).Data, key) || !bytes.Equal(g.call("Identity", nil).Certificate.QuotingKey, quotingKey) {
			t.Fatalf("stop %d changed a key", stop)
		}
		anchor := g.call("ReadAnchor", nil).Data
		if bytes.Equal(anchor, anchorOf(acknowledged+1)) {
			acknowledged++
		} else if !bytes.Equal(anchor, anchorOf(acknowledged)) {
			t.Fatalf("stop %d left anchor %x after write %d", stop, anchor, acknowledged)
		}
		time.AfterFunc(time.Duration(random.IntN(5000))*time.Microsecond, func() { _ = tpm.process.command.Process.Kill() })
		for g.try("WriteAnchor", anchorOf(acknowledged+1)).Error == nil {
			acknowledged++
		}
		<-tpm.Done()
		check(t, tpm.Close())
	}
}

func TestSealingKeyIsPerVTPMAndRepeatable(t *testing.T) {
	g := boot(t, start(t, configFor(t.TempDir())))
	key := g.call("SealingKey", nil).Data
	for range 100 { // more than the TPM has sessions
		if !bytes.Equal(g.call("SealingKey", nil).Data, key) {
			t.Fatal("the key changed")
		}
	}
	if bytes.Equal(boot(t, start(t, configFor(t.TempDir()))).call("SealingKey", nil).Data, key) {
		t.Error("two vTPMs have one key")
	}
}

func TestAnotherMeasurementGetsNoSealingKey(t *testing.T) {
	dir := t.TempDir()
	check(t, start(t, configFor(dir)).Close())
	other := configFor(dir)
	other.Measurement[0]++
	if tpm, err := Start(t.Context(), other); wire.CodeOf(err) != wire.Untrusted {
		if err == nil {
			tpm.Close()
		}
		t.Fatalf("got %v, want untrusted", err)
	}

	// With the launcher's own check out of the way, the TPM still refuses.
	s, state, err := openStore(dir, configFor(dir).Measurement)
	check(t, err)
	s.measurement = other.Measurement
	check(t, s.save(state))
	s.close()
	tpm := start(t, other)
	if r := boot(t, tpm).try("SealingKey", nil); r.Error == nil || r.Error.Code != wire.Untrusted || !strings.Contains(r.Error.Message, "POLICY_FAIL") {
		t.Errorf("got %x, %v, want a failed policy", r.Data, r.Error)
	}
	sealed := tpm2.NamedHandle{Handle: attest.SealedKeyHandle, Name: tpm2.HandleName(attest.SealedKeyHandle)}
	if _, err := (tpm2.Unseal{ItemHandle: sealed}).Execute(tpm.process); !errors.Is(err, tpm2.TPMRCAuthUnavailable) {
		t.Errorf("unsealing with a password: %v", err)
	}
}

func TestPCRCannotBeResetEvenUnfiltered(t *testing.T) {
	tpm := start(t, configFor(t.TempDir()))
	_, err := tpm2.PCRReset{PCRHandle: tpm2.AuthHandle{Handle: tpm2.TPMHandle(attest.PCR), Auth: tpm2.PasswordAuth(nil)}}.Execute(tpm.process)
	if !errors.Is(err, tpm2.TPMRCLocality) {
		t.Errorf("got %v, want TPM_RC_LOCALITY", err)
	}
}

func TestWakeStoresNothingAndSleepIsSmall(t *testing.T) {
	dir := t.TempDir()
	check(t, start(t, configFor(dir)).Close())
	before, err := os.ReadFile(filepath.Join(dir, storeFile))
	check(t, err)
	tpm := start(t, existing(dir))
	g := boot(t, tpm)
	g.call("SealingKey", nil)
	g.call("ReadAnchor", nil)
	g.call("Quote", make([]byte, len(wire.Digest{})))
	check(t, tpm.Close())
	check(t, <-g.served)

	after, err := os.ReadFile(filepath.Join(dir, storeFile))
	check(t, err)
	entries, err := os.ReadDir(dir)
	check(t, err)
	t.Logf("the state takes %d bytes", len(after))
	if !bytes.Equal(before, after) || len(entries) != 1 || len(after) > 16<<10 {
		t.Errorf("changed: %t; %d files; %d bytes", !bytes.Equal(before, after), len(entries), len(after))
	}
}

func TestLostStateFailsClosed(t *testing.T) {
	dir := filepath.Join(t.TempDir(), "tpm")
	path := filepath.Join(dir, storeFile)
	refused := func(name string, config Config) {
		if tpm, err := Start(t.Context(), config); wire.CodeOf(err) != wire.Untrusted {
			if err == nil {
				tpm.Close()
			}
			t.Errorf("%s: got %v, want untrusted", name, err)
		}
	}
	refused("no folder", existing(dir))
	if _, err := os.Stat(dir); err == nil {
		t.Error("the folder was made")
	}

	check(t, start(t, configFor(dir)).Close())
	good, err := os.ReadFile(path)
	check(t, err)
	flipped := bytes.Clone(good)
	flipped[500]++
	flipped[len(good)/2+900]++
	for name, damaged := range map[string][]byte{"empty": {}, "cut": good[:len(good)/2], "zeros": make([]byte, len(good)), "flipped": flipped} {
		check(t, os.WriteFile(path, damaged, 0o600))
		refused(name, existing(dir))
		refused(name+" with Create", configFor(dir))
		if now, _ := os.ReadFile(path); !bytes.Equal(now, damaged) {
			t.Errorf("%s: the state was rewritten", name)
		}
	}

	check(t, os.Remove(path))
	refused("no file", existing(dir))
	if entries, _ := os.ReadDir(dir); len(entries) != 0 {
		t.Errorf("left %v", entries)
	}
}

func TestCreateAfterACrashInMidProvisioning(t *testing.T) {
	dir := t.TempDir()
	check(t, os.Mkdir(filepath.Join(dir, workingDir), 0o700))
	check(t, os.WriteFile(filepath.Join(dir, workingDir, workingFile), []byte("half"), 0o600))
	check(t, os.WriteFile(filepath.Join(dir, storeFile+".new"), []byte("half"), 0o600))
	boot(t, start(t, configFor(dir))).call("SealingKey", nil)
}

func TestDeepAndOddFolder(t *testing.T) {
	dir := filepath.Join(t.TempDir(), strings.Repeat("a,mode=0 'é\n%/", 100))
	tpm := start(t, configFor(dir))
	boot(t, tpm).call("WriteAnchor", anchorOf(1))
	check(t, tpm.Close())
	if anchor := boot(t, start(t, existing(dir))).call("ReadAnchor", nil).Data; !bytes.Equal(anchor, anchorOf(1)) {
		t.Errorf("got anchor %x", anchor)
	}
}

func TestOneProcessAndOneGuest(t *testing.T) {
	dir := t.TempDir()
	tpm := start(t, configFor(dir))
	g := boot(t, tpm)
	g.call("ReadAnchor", nil)
	if second, err := Start(t.Context(), existing(dir)); wire.CodeOf(err) != wire.Unavailable {
		if err == nil {
			second.Close()
		}
		t.Errorf("second swtpm: got %v, want unavailable", err)
	}
	stream, served := connect(t, tpm)
	stream.Close()
	if err := <-served; wire.CodeOf(err) != wire.Denied {
		t.Errorf("second guest: got %v, want denied", err)
	}
	g.call("WriteAnchor", anchorOf(1))
}

func TestWriteThatCannotBeSyncedIsNotConfirmed(t *testing.T) {
	tpm := start(t, configFor(t.TempDir()))
	tpm.store.file = failingSync{tpm.store.file}
	g := boot(t, tpm)
	if r := g.try("WriteAnchor", anchorOf(1)); r.Error == nil || r.Error.Code != wire.Unknown {
		t.Fatalf("got %v, want unknown", r.Error)
	}
	if err := <-g.served; !errors.Is(err, syscall.ENOSPC) {
		t.Errorf("Serve returned %v", err)
	}
	<-tpm.Done()
}

type failingSync struct{ storage }

func (failingSync) Sync() error { return syscall.ENOSPC }

func TestFailedStartReleasesTheFolder(t *testing.T) {
	dir := t.TempDir()
	cancelled, cancel := context.WithCancel(t.Context())
	cancel()
	if _, err := Start(cancelled, configFor(dir)); !errors.Is(err, context.Canceled) {
		t.Errorf("got %v, want cancelled", err)
	}
	check(t, start(t, configFor(dir)).Close())
	t.Setenv("PATH", "")
	if _, err := Start(t.Context(), configFor(dir)); err == nil || !strings.Contains(wire.AsError(err).Hint, "install") {
		t.Errorf("without swtpm: %v", err)
	}
}

func TestDiesWithItsLauncher(t *testing.T) {
	dir := t.TempDir()
	launcher := exec.Command(os.Args[0])
	launcher.Env, launcher.Stderr = append(os.Environ(), launcherVariable+"="+dir), os.Stderr
	input, err := launcher.StdinPipe()
	check(t, err)
	defer input.Close()
	output, err := launcher.StdoutPipe()
	check(t, err)
	check(t, launcher.Start())
	var pid int
	_, err = fmt.Fscan(output, &pid)
	check(t, err)
	// Even an swtpm that is stuck, and no longer reads its stream, must end.
	check(t, syscall.Kill(pid, syscall.SIGSTOP))
	check(t, launcher.Process.Kill())
	_ = launcher.Wait()

	// swtpm holds the lock for as long as it lives.
	for deadline := time.Now().Add(30 * time.Second); ; {
		tpm, err := Start(t.Context(), existing(dir))
		if err == nil {
			check(t, tpm.Close())
			return
		}
		if time.Now().After(deadline) {
			_ = syscall.Kill(pid, syscall.SIGKILL)
			t.Fatal(err)
		}
	}
}

// BenchmarkWriteAnchor sets a guest's write beside a bare synced write.
func BenchmarkWriteAnchor(b *testing.B) {
	b.Run("vtpm", func(b *testing.B) {
		g := boot(b, start(b, configFor(b.TempDir())))
		for n := 0; b.Loop(); n++ {
			g.call("WriteAnchor", anchorOf(n))
		}
	})
	b.Run("fdatasync", func(b *testing.B) {
		file, err := os.Create(filepath.Join(b.TempDir(), "baseline"))
		check(b, err)
		defer file.Close()
		for n := 0; b.Loop(); n++ {
			_, err := file.WriteAt(anchorOf(n), 0)
			check(b, errors.Join(err, dataFile{file}.Sync()))
		}
	})
}

func BenchmarkWake(b *testing.B) {
	dir := b.TempDir()
	check(b, start(b, configFor(dir)).Close())
	for b.Loop() {
		check(b, start(b, existing(dir)).Close())
	}
}

func TestWriteThatSwtpmCannotStoreIsNotConfirmed(t *testing.T) {
	config := configFor(t.TempDir())
	config.SpareDir = filepath.Join(t.TempDir(), "missing", "spare")
	tpm := start(t, config)
	// swtpm writes this file, and then renames it.
	check(t, os.Mkdir(filepath.Join(tpm.folder.workingDir(), "TMP2-00.permall"), 0o700))
	g := boot(t, tpm)
	if r := g.try("WriteAnchor", anchorOf(1)); r.Error == nil {
		t.Error("the write was confirmed")
	}
	if <-tpm.Done(); wire.CodeOf(<-g.served) != wire.Failed || wire.CodeOf(g.try("ReadAnchor", nil).Error) != wire.Unavailable {
		t.Error("the failure passes for tampering")
	}
}

func TestAWriteThatSwtpmCannotStoreIsRepeatedInTheSpareFolder(t *testing.T) {
	config := configFor(t.TempDir())
	config.SpareDir = filepath.Join(t.TempDir(), "spare")
	tpm := start(t, config)
	g := boot(t, tpm)
	key := g.call("SealingKey", nil).Data
	// The second failure brings it back from the spare folder.
	for n := 1; n <= 3; n++ {
		tpm.mu.Lock()
		check(t, os.Mkdir(filepath.Join(tpm.folder.workingDir(), "TMP2-00.permall"), 0o700))
		tpm.mu.Unlock()
		g.call("WriteAnchor", anchorOf(n))
		if !bytes.Equal(g.call("ReadAnchor", nil).Data, anchorOf(n)) || !bytes.Equal(g.call("SealingKey", nil).Data, key) || tpm.Err() != nil {
			t.Fatalf("after failure %d the guest has another vTPM: %v", n, tpm.Err())
		}
	}
	check(t, tpm.Close())
	if _, err := os.Stat(config.SpareDir); err == nil {
		t.Error("the spare folder is left behind")
	}
	if !bytes.Equal(boot(t, start(t, existing(config.StateDir))).call("ReadAnchor", nil).Data, anchorOf(3)) {
		t.Error("a confirmed write is lost")
	}
}

func TestInspectTellsWhetherAGuestHasWritten(t *testing.T) {
	config := configFor(t.TempDir())
	g := boot(t, start(t, config))
	g.call("SealingKey", nil)
	for _, written := range []bool{false, true} {
		if stored, err := Inspect(config.StateDir); err != nil || stored != (Stored{config.Measurement, written}) {
			t.Errorf("%+v, %v", stored, err)
		}
		g.call("WriteAnchor", anchorOf(1))
	}
}
