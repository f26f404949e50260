//go:build dist && linux

package dist

import (
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"capsule.example/capsule/integration/internal/harness"
)

func checkDeb(t *testing.T, deb, root string) {
	depends := run(t, "", nil, "dpkg-deb", "--field", deb, "Depends")
	for _, needed := range []string{"qemu-system-x86", "libvirt-daemon", "libvirt-daemon-driver-qemu", "swtpm"} {
		if !strings.Contains(depends+",", needed+",") {
			t.Errorf("it does not depend on %s: %s", needed, depends)
		}
	}
	for entry := range strings.Lines(run(t, "", nil, "dpkg-deb", "--contents", deb)) {
		if fields := strings.Fields(entry); fields[1] != "root/root" || strings.Contains(fields[0][len("-rwx"):], "w") {
			t.Errorf("others than root may change %s", entry)
		}
	}
	for path, text := range map[string]string{
		"usr/share/doc/capsule/copyright":                                    "Apache License",
		"usr/share/doc/capsule/licenses/github.com/hashicorp/hcl/v2/LICENSE": "Mozilla Public License",
		"usr/share/doc/capsule/docs/install.md":                              "systemd",
		"usr/share/bash-completion/completions/capsule":                      "complete -o default",
		"usr/share/zsh/vendor-completions/_capsule":                          "#compdef capsule",
		"usr/share/fish/vendor_completions.d/capsule.fish":                   "complete -c capsule",
		"etc/default/capsule":                                                "CAPSULE_HOST_FLAGS",
	} {
		if content, err := os.ReadFile(filepath.Join(root, path)); !strings.Contains(string(content), text) {
			t.Errorf("%s lacks %q: %v", path, text, err)
		}
	}

	// With DPKG_ROOT, the scripts change nothing outside it.
	control, env := t.TempDir(), []string{"DPKG_ROOT=" + root}
	run(t, "", nil, "dpkg-deb", "--control", deb, control)
	run(t, root, nil, "md5sum", "--check", "--quiet", filepath.Join(control, "md5sums"))
	const ownRule = "/srv/vm/** r,\n"
	localRules := filepath.Join(root, "etc/apparmor.d/local/usr.sbin.libvirtd")
	check(os.MkdirAll(filepath.Dir(localRules), 0o755))
	check(os.WriteFile(localRules, []byte(ownRule), 0o644))
	run(t, control, env, "./postinst", "configure")
	if rules := string(harness.Must(os.ReadFile(localRules))); rules != "include if exists <abstractions/capsule-libvirtd>\n"+ownRule {
		t.Errorf("the local rules of libvirtd are %q", rules)
	}
	users := string(harness.Must(os.ReadFile(filepath.Join(root, "etc/passwd"))))
	if !strings.Contains(users, "capsule-hub:") || !strings.Contains(users, "capsule-vm:") {
		t.Errorf("its users are\n%s", users)
	}
	state := filepath.Join(root, "var/lib/capsule")
	check(os.MkdirAll(state, 0o700))
	run(t, control, env, "./prerm", "remove")
	run(t, control, env, "./postrm", "purge")
	if _, err := os.Stat(state); err != nil {
		t.Errorf("after a purge: %v", err)
	}
	if left := run(t, root, nil, "find", "etc/apparmor.d", "-type", "f", "-exec", "cat", "{}", "+"); left+"\n" != ownRule {
		t.Errorf("after a purge, the AppArmor rules are %q", left)
	}
	checkUnit(t, filepath.Join(root, "usr"), "/usr")
}

// checkUnit checks the unit that lies under prefix, and is written for installedAt.
func checkUnit(t *testing.T, prefix, installedAt string) {
	unit := string(harness.Must(os.ReadFile(filepath.Join(prefix, "lib/systemd/system/capsule.service"))))
	const start = "\nExecStart="
	if !strings.Contains(unit, start+installedAt+"/bin/capsule host run") {
		t.Fatalf("it starts another program:\n%s", unit)
	}
	moved := filepath.Join(t.TempDir(), "capsule.service")
	check(os.WriteFile(moved, []byte(strings.Replace(unit, start+installedAt, start+prefix, 1)), 0o644))
	// A setting that it does not know is only a warning, as are the faults of other units.
	output, err := exec.CommandContext(t.Context(), "systemd-analyze", "verify", moved).CombinedOutput()
	if err != nil || strings.Contains(string(output), "capsule.service") {
		t.Errorf("systemd-analyze verify: %v\n%s", err, output)
	}
}
