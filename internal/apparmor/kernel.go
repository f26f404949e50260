package apparmor

import (
	"bytes"
	"context"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
)

// Enabled reports whether this machine's kernel runs AppArmor.
func Enabled() bool {
	enabled, _ := os.ReadFile("/sys/module/apparmor/parameters/enabled")
	return bytes.HasPrefix(enabled, []byte("Y"))
}

// loadProfile only compiles a profile that is not in force, since that is the
// administrator's choice.
func loadProfile(ctx context.Context, name, path string) error {
	parser, err := exec.LookPath("apparmor_parser")
	if err != nil {
		if parser, err = exec.LookPath("/sbin/apparmor_parser"); err != nil {
			return nil // nothing here reads profiles
		}
	}
	args := []string{"--skip-kernel-load", "--skip-cache", path}
	if loaded, _ := os.ReadFile("/sys/kernel/security/apparmor/profiles"); listsProfile(string(loaded), name) {
		args = []string{"--replace", "--skip-read-cache", "--write-cache", path}
	}
	if output, err := exec.CommandContext(ctx, parser, args...).CombinedOutput(); err != nil {
		return fmt.Errorf("apparmor_parser: %w: %s", err, bytes.TrimSpace(output))
	}
	return nil
}

// listsProfile reads lines like "libvirtd (enforce)". An older profile is named
// by its program's path.
func listsProfile(loaded, name string) bool {
	for line := range strings.Lines(loaded) {
		if profile, _, _ := strings.Cut(line, " ("); filepath.Base(profile) == name {
			return true
		}
	}
	return false
}
