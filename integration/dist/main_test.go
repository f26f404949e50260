//go:build dist && linux

// Package dist installs capsule in each of the ways that docs/install.md gives,
// under temporary folders, and uses it there. Run it with -tags dist.
package dist

import (
	"errors"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"capsule.example/capsule/integration/internal/harness"
)

func TestMain(m *testing.M) { os.Exit(harness.Main(m)) }

func check(err error) { harness.Must(0, err) }

// run has no time limit of its own, since Go's cache may be cold.
func run(t *testing.T, dir string, env []string, program string, args ...string) string {
	t.Helper()
	cmd := exec.CommandContext(t.Context(), program, args...)
	var stderr strings.Builder
	cmd.Dir, cmd.Stderr = dir, &stderr
	cmd.Env = append(cmd.Environ(), env...)
	output, err := cmd.Output()
	if err != nil {
		t.Fatalf("%s %q: %v\n%s%s", program, args, err, output, &stderr)
	}
	return strings.TrimSpace(string(output))
}

func git(t *testing.T, dir string, args ...string) string {
	t.Helper()
	return run(t, dir, []string{
		"GIT_CONFIG_GLOBAL=" + os.DevNull, "GIT_CONFIG_NOSYSTEM=1",
		"GIT_AUTHOR_NAME=test", "GIT_AUTHOR_EMAIL=test@example.com", "GIT_COMMITTER_NAME=test", "GIT_COMMITTER_EMAIL=test@example.com",
	}, "git", args...)
}

// commitTrackedFiles makes a repository of the tracked files as they are now,
// committed or not.
func commitTrackedFiles(t *testing.T) string {
	tree, origin := harness.Repository(t), t.TempDir()
	for name := range strings.SplitSeq(strings.TrimSuffix(run(t, tree, nil, "git", "ls-files", "-z"), "\x00"), "\x00") {
		from, to := filepath.Join(tree, name), filepath.Join(origin, name)
		info, err := os.Stat(from)
		if errors.Is(err, fs.ErrNotExist) {
			continue
		}
		check(err)
		check(os.MkdirAll(filepath.Dir(to), 0o755))
		check(os.WriteFile(to, harness.Must(os.ReadFile(from)), info.Mode().Perm()))
	}
	git(t, origin, "init", "--quiet")
	git(t, origin, "add", "--force", ".")
	git(t, origin, "commit", "--quiet", "--message", "The release")
	return origin
}

// pathWithoutGo returns a folder with every program on the PATH but go.
func pathWithoutGo(t *testing.T) string {
	// Root runs libvirtd as another user, who cannot enter a test's own folders.
	folder := harness.Must(os.MkdirTemp("", "capsule-path-"))
	t.Cleanup(func() { os.RemoveAll(folder) })
	check(os.Chmod(folder, 0o755))
	for _, dir := range filepath.SplitList(os.Getenv("PATH")) {
		programs, _ := os.ReadDir(dir)
		for _, program := range programs {
			if name := program.Name(); name != "go" && name != "capsule" {
				_ = os.Symlink(filepath.Join(dir, name), filepath.Join(folder, name)) // the first of a name stands
			}
		}
	}
	return folder
}

func onlyFile(t *testing.T, dir, pattern string) string {
	t.Helper()
	found := harness.Must(filepath.Glob(filepath.Join(dir, pattern)))
	if len(found) != 1 {
		t.Fatalf("%s matches %q", pattern, found)
	}
	return found[0]
}

func TestItCompilesForMacOSAndWindows(t *testing.T) {
	t.Parallel()
	for _, target := range [][]string{{"GOOS=darwin", "GOARCH=arm64"}, {"GOOS=windows", "GOARCH=amd64"}} {
		run(t, harness.Repository(t), append(target, "CGO_ENABLED=0"), "go", "build", "./cmd/capsule", "./builder", "./client")
	}
}
