package apparmor

import (
	"bytes"
	"context"
	"errors"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
)

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// policyWith returns a policy of these files, and the names of the profiles that it has loaded.
func policyWith(t *testing.T, files map[string]string) (Policy, *[]string) {
	loaded := new([]string)
	p := Policy{t.TempDir(), func(_ context.Context, name, _ string) error {
		*loaded = append(*loaded, name)
		return nil
	}}
	for name, content := range files {
		check(t, os.MkdirAll(filepath.Dir(p.path(name)), 0o755))
		check(t, os.WriteFile(p.path(name), []byte(content), 0o640))
	}
	return p, loaded
}

func filesOf(t *testing.T, p Policy) map[string]string {
	files := map[string]string{}
	check(t, fs.WalkDir(os.DirFS(p.dir), ".", func(name string, entry fs.DirEntry, err error) error {
		if err != nil || entry.IsDir() {
			return err
		}
		content, err := os.ReadFile(p.path(name))
		files[name] = string(content)
		return err
	}))
	return files
}

func debianFiles() map[string]string {
	return map[string]string{
		"usr.sbin.libvirtd": "profile", "local/usr.sbin.libvirtd": "# ours\r\n/srv/vm/** rw, # with no end of line",
		"abstractions/libvirt-qemu": "abstraction", "local/abstractions/libvirt-qemu": "",
	}
}

func TestInstallAndRemoveKeepLocalRules(t *testing.T) {
	want := debianFiles()
	p, loaded := policyWith(t, want)
	if p.Installed() {
		t.Error("the rules count as installed before they are")
	}
	check(t, p.Install(t.Context()))
	once := filesOf(t, p)
	if !p.Installed() || !slices.Equal(*loaded, []string{"libvirtd"}) {
		t.Errorf("it loaded %q, and left %q", *loaded, once)
	}
	if local := once["local/usr.sbin.libvirtd"]; local != "include if exists <abstractions/capsule-libvirtd>\n"+want["local/usr.sbin.libvirtd"] {
		t.Errorf("the local file is %q", local)
	}
	if !strings.Contains(once["local/usr.bin.swtpm"], "capsule-swtpm") {
		t.Error("a profile for swtpm that came later would lack the rules")
	}
	check(t, p.Install(t.Context()))
	if twice := filesOf(t, p); !maps.Equal(once, twice) {
		t.Errorf("a second install left %q", twice)
	}

	const later = "\n/srv/later r,\n"
	check(t, os.WriteFile(p.path("local/usr.sbin.libvirtd"), []byte(once["local/usr.sbin.libvirtd"]+later), 0))
	want["local/usr.sbin.libvirtd"] += later
	*loaded = nil
	check(t, p.Remove(t.Context()))
	if got := filesOf(t, p); !maps.Equal(got, want) || !slices.Equal(*loaded, []string{"libvirtd"}) {
		t.Errorf("the removal loaded %q, and left %q", *loaded, got)
	}
	if info, err := os.Stat(p.path("local/usr.sbin.libvirtd")); err != nil || info.Mode().Perm() != 0o640 {
		t.Errorf("the local file is %v: %v", info, err)
	}
	check(t, p.Remove(t.Context()))
}

func TestAProfileThatDoesNotCompileIsLeftAsItWas(t *testing.T) {
	p, _ := policyWith(t, debianFiles())
	p.load = func(context.Context, string, string) error { return errors.New("conflicting x modifiers") }
	if err := p.Install(t.Context()); err == nil || !strings.Contains(err.Error(), "conflicting x modifiers") {
		t.Errorf("the error is %v", err)
	}
	files := filesOf(t, p)
	if _, left := files["abstractions/capsule-libvirtd"]; left || files["local/usr.sbin.libvirtd"] != debianFiles()["local/usr.sbin.libvirtd"] || p.Installed() {
		t.Errorf("it left %q", files)
	}
}

func TestANewLibvirtGetsNoDeprecatedLocalFile(t *testing.T) {
	p, _ := policyWith(t, map[string]string{"abstractions/libvirt-qemu": "  include if exists <abstractions/libvirt-qemu.d>\n"})
	check(t, p.Install(t.Context()))
	if files := filesOf(t, p); files["local/abstractions/libvirt-qemu"] != "" || !p.Installed() {
		t.Errorf("it left %q", files)
	}
}

func TestALinkedLocalFileStaysALink(t *testing.T) {
	p, _ := policyWith(t, map[string]string{"usr.bin.swtpm": "profile", "local/managed": "/srv/tpm r,\n"})
	check(t, os.Symlink("managed", p.path("local/usr.bin.swtpm")))
	check(t, p.Install(t.Context()))
	if _, err := os.Readlink(p.path("local/usr.bin.swtpm")); err != nil || !p.Installed() {
		t.Errorf("%v: %q", err, filesOf(t, p))
	}
}

func TestTheRulesOfAnotherReleaseAreReplaced(t *testing.T) {
	p, _ := policyWith(t, debianFiles())
	check(t, p.Install(t.Context()))
	check(t, os.WriteFile(p.path("abstractions/capsule-libvirtd"), []byte("/old r,\n"), 0))
	if p.Installed() {
		t.Error("old rules count as installed")
	}
	if check(t, p.Install(t.Context())); !p.Installed() {
		t.Errorf("it left %q", filesOf(t, p))
	}
}

func TestOnlyALoadedProfileCountsAsLoaded(t *testing.T) {
	const loaded = "libvirtd//qemu_bridge_helper (enforce)\n/usr/bin/swtpm (complain)\nlibvirt-1234 (enforce)\n"
	if listsProfile(loaded, "libvirtd") || !listsProfile(loaded+"libvirtd (enforce)\n", "libvirtd") || !listsProfile(loaded, "swtpm") {
		t.Error("the list is misread")
	}
}

const denialLog = `5,512,99,-;audit: type=1400 audit(1.2:3): apparmor="DENIED" operation="exec" class="file" info="no new privs" error=-1 profile="libvirtd" name="/usr/bin/qemu-system-x86_64" pid=7 comm="rpc-libvirtd"
5,513,99,-;audit: type=1400 audit(1.3:4): apparmor="DENIED" operation="exec" class="file" info="no new privs" error=-1 profile="libvirtd" name="/usr/bin/qemu-system-x86_64" pid=8 comm="rpc-libvirtd"
5,514,99,-;audit: type=1400 audit(1.3:4): apparmor="DENIED" operation="exec" class="file" info="no new privs" error=-1 profile="libvirtd" name="/usr/sbin/dnsmasq"
type=AVC msg=audit(1.4:5): apparmor="DENIED" operation="capable" profile="swtpm" pid=9 capability=21  capname="sys_admin"
type=AVC msg=audit(1.4:6): apparmor="ALLOWED" operation="open" profile="swtpm" name="/complained"
type=AVC msg=audit(1.4:7): apparmor="DENIED" operation="open" profile="firefox" name="/home/her/libvirt"
`

func TestDenialsOfAHostAreFoundOnce(t *testing.T) {
	var got []string
	for _, d := range parseDenials(denialLog) {
		got = append(got, d.String())
	}
	if !slices.Equal(got, []string{"exec /usr/bin/qemu-system-x86_64 in the profile libvirtd (no new privs)", "capable sys_admin in the profile swtpm"}) {
		t.Errorf("the denials are %q", got)
	}
}

func FuzzDenials(f *testing.F) {
	f.Add(denialLog)
	f.Fuzz(func(t *testing.T, log string) {
		if denials := parseDenials(log); len(denials) > strings.Count(log, "DENIED") {
			t.Errorf("it found %q", denials)
		}
	})
}

func FuzzLocalFile(f *testing.F) {
	const line = "include <x>"
	f.Add([]byte("# " + line + "\r\n/a r,"))
	f.Add([]byte("/a r,\n  " + line))
	f.Fuzz(func(t *testing.T, text []byte) {
		added := withLine(text, line)
		if rest := withoutLine(added, line); !hasLine(added, line) || hasLine(rest, line) || !hasLine(text, line) && !bytes.Equal(rest, text) {
			t.Errorf("%q became %q, and then %q", text, added, rest)
		}
	})
}
