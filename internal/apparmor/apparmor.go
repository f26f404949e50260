// Package apparmor adds the rules that a host needs to the distribution's
// AppArmor profiles, and reads what AppArmor denies.
//
// Each set of rules is a file of its own. A profile takes it in by one line in
// its file under local/, whose other lines are the administrator's.
package apparmor

import (
	"bytes"
	"context"
	"embed"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"

	"capsule.example/capsule/internal/home"
	"capsule.example/capsule/runtime/wire"
)

//go:embed rules
var rules embed.FS

// addition is what capsule adds to one profile or abstraction.
type addition struct {
	// name is that of the profile, and of the file in rules.
	name string
	// target is the distribution's file, and also the name of its file under local/.
	target string
	// path is where the rules go.
	path string
}

var additions = []addition{
	{"libvirtd", "usr.sbin.libvirtd", "abstractions/capsule-libvirtd"},
	{"swtpm", "usr.bin.swtpm", "abstractions/capsule-swtpm"},
	// Newer releases of libvirt include this whole folder, and older ones the local file.
	{"libvirt-qemu", "abstractions/libvirt-qemu", "abstractions/libvirt-qemu.d/capsule"},
}

func (a addition) rules() []byte {
	content, _ := rules.ReadFile("rules/" + a.name)
	return content
}

func (a addition) includeLine() string { return "include if exists <" + a.path + ">" }

// isProfile is false for an abstraction, which libvirt compiles anew for each guest.
func (a addition) isProfile() bool { return !strings.HasPrefix(a.target, "abstractions/") }

// Policy is a folder of profiles.
type Policy struct {
	dir string
	// load checks a changed profile, and puts it into force if its old form is.
	load func(ctx context.Context, name, path string) error
}

// System returns this machine's policy.
func System() Policy { return Policy{"/etc/apparmor.d", loadProfile} }

// Under returns the policy of a system that is unpacked at root and does not run.
func Under(root string) Policy {
	return Policy{filepath.Join(root, System().dir), func(context.Context, string, string) error { return nil }}
}

func (p Policy) path(name ...string) string { return filepath.Join(p.dir, filepath.Join(name...)) }

func (p Policy) hasTarget(a addition) bool {
	_, err := os.Stat(p.path(a.target))
	return err == nil
}

// includesFolder reports whether the target takes in a's rules with no local line.
func (p Policy) includesFolder(a addition) bool {
	target, _ := os.ReadFile(p.path(a.target))
	return hasLine(target, "include if exists <"+filepath.Dir(a.path)+">")
}

// Installed reports whether each profile that is there has this release's rules.
func (p Policy) Installed() bool {
	for _, a := range additions {
		content, _ := os.ReadFile(p.path(a.path))
		local, _ := os.ReadFile(p.path("local", a.target))
		included := p.includesFolder(a) || hasLine(local, a.includeLine())
		if p.hasTarget(a) && (!included || !bytes.Equal(content, a.rules())) {
			return false
		}
	}
	return true
}

// Install adds the rules and reloads the profiles. It also serves profiles that
// are yet to be installed. A profile that does not compile is left as it was.
func (p Policy) Install(ctx context.Context) (err error) {
	for _, a := range additions {
		err = errors.Join(err, p.install(ctx, a))
	}
	return withRootHint(err)
}

func (p Policy) install(ctx context.Context, a addition) error {
	own, ownErr := readFile(p.path(a.path))
	local, localErr := readFile(p.path("local", a.target))
	if err := errors.Join(ownErr, localErr); err != nil {
		return err
	}
	if err := own.write(a.rules()); err != nil || p.includesFolder(a) {
		return err
	}
	err := local.write(withLine(local.content, a.includeLine()))
	if err == nil {
		err = p.reload(ctx, a)
	}
	if err != nil {
		// At the next boot, a profile that does not compile would confine nothing.
		return errors.Join(err, local.restore(), own.restore())
	}
	return nil
}

// Remove undoes Install.
func (p Policy) Remove(ctx context.Context) (err error) {
	for _, a := range additions {
		err = errors.Join(err, p.remove(ctx, a))
	}
	return withRootHint(err)
}

func (p Policy) remove(ctx context.Context, a addition) error {
	local, err := readFile(p.path("local", a.target))
	if err != nil {
		return err
	}
	switch rest := withoutLine(local.content, a.includeLine()); {
	case !local.exists:
	// Some profiles do not compile without their local file.
	case len(rest) > 0 || p.hasTarget(a):
		err = local.write(rest)
	default:
		err = home.RemoveFile(local.path)
	}
	if err := errors.Join(err, home.RemoveFile(p.path(a.path))); err != nil {
		return err
	}
	return p.reload(ctx, a)
}

func (p Policy) reload(ctx context.Context, a addition) error {
	if !a.isProfile() || !p.hasTarget(a) {
		return nil
	}
	if err := p.load(ctx, a.name, p.path(a.target)); err != nil {
		return fmt.Errorf("%w: %w", wire.Errorf(wire.Failed, "the AppArmor profile %s cannot be loaded", p.path(a.target)).
			WithHint("look in %s for a rule that is wrong or that conflicts, and run this again", p.path("local", a.target)), err)
	}
	return nil
}

func withRootHint(err error) error {
	if errors.Is(err, fs.ErrPermission) {
		first, _, _ := strings.Cut(err.Error(), "\n")
		return wire.Errorf(wire.Failed, "cannot change AppArmor's rules: %s", first).WithHint("run this as root")
	}
	return err
}
