//go:build lab

package lab

import (
	"cmp"
	"context"
	"crypto/sha256"
	_ "embed"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"

	"capsule.example/capsule/internal/home"
)

// The recipes of the lab's roots.
var (
	//go:embed root.sh
	rootScript string
	//go:embed bookworm.txt
	bookwormPackages string
	//go:embed trixie.txt
	trixiePackages string
)

// root is a release of Debian, with the packages that the lab needs of it.
type root struct{ suite, packages string }

var (
	bookworm = root{"bookworm", bookwormPackages}
	trixie   = root{"trixie", trixiePackages}
)

// folder returns the folder that root.sh made, and makes it if need be.
func (r root) folder() (string, error) {
	cache, err := os.UserCacheDir()
	if err != nil {
		return "", err
	}
	cache = filepath.Join(cache, "capsule-lab")
	recipe := sha256.Sum256([]byte(rootScript + r.packages))
	folder := filepath.Join(cache, fmt.Sprintf("%s-%x", r.suite, recipe[:8]))
	if err := os.MkdirAll(cache, 0o755); err != nil {
		return "", err
	}
	unlock, err := home.Lock(context.Background(), folder+".lock")
	if err != nil {
		return "", err
	}
	defer unlock()
	if _, err := os.Stat(folder); err == nil {
		return folder, nil
	}
	if _, err := exec.LookPath("mmdebstrap"); err != nil {
		return "", errors.New("the lab needs: sudo apt-get install mmdebstrap debian-archive-keyring e2fsprogs")
	}
	scratch, err := os.MkdirTemp(cache, "unfinished-")
	if err != nil {
		return "", err
	}
	defer os.RemoveAll(scratch)
	fmt.Fprintln(os.Stderr, "making the lab's root in", folder)
	args := append([]string{"bash", "root.sh", mirror(), scratch, r.suite}, strings.Fields(r.packages)...)
	if os.Geteuid() != 0 {
		args = append([]string{"sudo"}, args...)
	}
	if output, err := exec.Command(args[0], args[1:]...).CombinedOutput(); err != nil {
		return "", fmt.Errorf("make the lab's root: %w\n%s", err, output)
	}
	return folder, os.Rename(scratch, folder)
}

// mirror returns the Debian archive that this machine's apt uses. Empty leaves
// the choice to mmdebstrap.
func mirror() string {
	listed, _ := exec.Command("apt-get", "indextargets", "--format", "$(REPO_URI)", "Origin: Debian", "Label: Debian").Output()
	first, _, _ := strings.Cut(string(listed), "\n")
	return cmp.Or(os.Getenv("CAPSULE_LAB_MIRROR"), first)
}
