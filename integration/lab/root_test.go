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

// The recipe of the lab's root.
var (
	//go:embed root.sh
	rootScript string
	//go:embed packages.txt
	packages string
)

// cachedRoot returns the folder that root.sh made, and makes it if need be.
func cachedRoot() (string, error) {
	cache, err := os.UserCacheDir()
	if err != nil {
		return "", err
	}
	cache = filepath.Join(cache, "capsule-lab")
	recipe := sha256.Sum256([]byte(rootScript + packages))
	root := filepath.Join(cache, fmt.Sprintf("%x", recipe[:8]))
	if err := os.MkdirAll(cache, 0o755); err != nil {
		return "", err
	}
	unlock, err := home.Lock(context.Background(), root+".lock")
	if err != nil {
		return "", err
	}
	defer unlock()
	if _, err := os.Stat(root); err == nil {
		return root, nil
	}
	if _, err := exec.LookPath("mmdebstrap"); err != nil {
		return "", errors.New("the lab needs: sudo apt-get install mmdebstrap debian-archive-keyring e2fsprogs")
	}
	scratch, err := os.MkdirTemp(cache, "unfinished-")
	if err != nil {
		return "", err
	}
	defer os.RemoveAll(scratch)
	fmt.Fprintln(os.Stderr, "making the lab's root in", root)
	args := append([]string{"bash", "root.sh", mirror(), scratch}, strings.Fields(packages)...)
	if os.Geteuid() != 0 {
		args = append([]string{"sudo"}, args...)
	}
	if output, err := exec.Command(args[0], args[1:]...).CombinedOutput(); err != nil {
		return "", fmt.Errorf("make the lab's root: %w\n%s", err, output)
	}
	return root, os.Rename(scratch, root)
}

// mirror returns the Debian archive that this machine's apt uses. Empty leaves
// the choice to mmdebstrap.
func mirror() string {
	listed, _ := exec.Command("apt-get", "indextargets", "--format", "$(REPO_URI)", "Origin: Debian", "Label: Debian").Output()
	first, _, _ := strings.Cut(string(listed), "\n")
	return cmp.Or(os.Getenv("CAPSULE_LAB_MIRROR"), first)
}
