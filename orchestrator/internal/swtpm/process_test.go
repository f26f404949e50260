//go:build linux

package swtpm

import (
	"errors"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"capsule.example/capsule/runtime/wire"
)

func TestAnSwtpmThatIsKeptFromItsFolderNamesAppArmor(t *testing.T) {
	programs := t.TempDir()
	script := "#!/bin/sh\necho 'swtpm: Could not open lockfile: Permission denied' >&2\nexit 1\n"
	check(t, os.WriteFile(filepath.Join(programs, "swtpm"), []byte(script), 0o700))
	t.Setenv("PATH", programs)
	_, err := Start(t.Context(), configFor(t.TempDir()))
	if e, ok := errors.AsType[*wire.Error](err); !ok || !strings.Contains(e.Message, "lockfile") || !strings.Contains(e.Hint, "AppArmor") {
		t.Errorf("got %v", err)
	}
}
