package host

import (
	"context"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"syscall"
	"time"

	"capsule.example/capsule/internal/home"
	"capsule.example/capsule/runtime/wire"
)

// watchInterval is how often a host checks that its folders are in place.
const watchInterval = time.Second

// pinned is a host's folder as it was when the host started.
type pinned struct {
	path string
	info fs.FileInfo
}

// pin spells the folder's path without symbolic links, so that they may change.
func (f *folder) pin() (pinned, error) {
	resolved, err := filepath.EvalSymlinks(string(f.home))
	if err != nil {
		return pinned{}, err
	}
	f.home = home.Home(resolved)
	info, err := os.Stat(f.path(""))
	return pinned{f.path(""), info}, err
}

// check fails if the path now leads to another folder, or to none. A host that
// went on would write its vTPMs by that path, and its sealed state to the folder.
func (p pinned) check() error {
	info, err := os.Stat(p.path)
	if err == nil && !os.SameFile(info, p.info) || errors.Is(err, fs.ErrNotExist) || errors.Is(err, syscall.ENOTDIR) {
		return wire.Errorf(wire.Failed, "%q was moved or removed while the host ran", p.path).
			WithHint("start the host again where its home now is")
	}
	return nil
}

// watch ends ctx, through cancel, once check fails.
func watch(ctx context.Context, cancel context.CancelCauseFunc, check func() error) {
	for ticks := time.Tick(watchInterval); ; {
		select {
		case <-ctx.Done():
			return
		case <-ticks:
			if err := check(); err != nil {
				cancel(err)
			}
		}
	}
}
