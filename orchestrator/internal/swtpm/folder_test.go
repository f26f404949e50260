//go:build linux

package swtpm

import (
	"errors"
	"os"
	"path/filepath"
	"testing"
)

func TestASpareFolderThatAnotherUserMayHaveMadeIsNotUsed(t *testing.T) {
	var lost error
	f := &folder{spare: filepath.Join(t.TempDir(), "spare"), useSpare: true, checkSpare: func() error { return lost }}
	check(t, f.writeWorkingCopy([]byte("theirs")))
	lost = errors.New("the folder was removed")
	if state, err := f.readWorkingCopy(); !errors.Is(err, lost) || state != nil {
		t.Errorf("read %q, %v", state, err)
	}
	err := f.writeWorkingCopy([]byte("secret"))
	if left, _ := os.ReadFile(filepath.Join(f.spare, workingFile)); !errors.Is(err, lost) || string(left) != "theirs" {
		t.Errorf("the folder holds %q: %v", left, err)
	}
}
