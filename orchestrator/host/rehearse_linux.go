package host

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"time"

	"capsule.example/capsule/internal/home"
	"capsule.example/capsule/runtime/wire"
)

const (
	// scratchPattern names the scratch homes of Rehearse in a home.
	scratchPattern = "doctor-*"
	scratchLock    = "lock"
	// scratchGrace is how long a new scratch home may be without its lock.
	scratchGrace = time.Minute
)

// Rehearse calls use while a host runs that gets its guests as that of config
// would: with its driver, libvirtd and users. It is the default host of a scratch
// home inside config.Home, and listens only on loopback. The real host may run.
func Rehearse(ctx context.Context, config Config, use func(ctx context.Context, scratch string, settings Settings) error) (err error) {
	f, err := folderOf(config.Home, config.Name)
	if err != nil {
		return err
	}
	actual, err := f.merged(config.Settings)
	if err != nil {
		return err
	}
	settings := Settings{Driver: actual.Driver, LibvirtURI: actual.LibvirtURI, HubUser: actual.HubUser, Limits: Limits{Pool: new(0)}}
	removeAbandoned(ctx, f.home)
	scratch, unlock, err := makeScratch(f.home)
	if err != nil {
		return wire.Errorf(wire.Failed, "a host cannot write to its home: %v", err).
			WithHint("run this as the home's owner, free space on its disk, or set %s to another folder", home.Variable)
	}
	defer unlock()
	defer func() { err = errors.Join(err, removeScratch(ctx, scratch)) }()

	life, stop := context.WithCancel(ctx)
	defer stop()
	ready, ended := make(chan struct{}), make(chan error, 1)
	go func() {
		ended <- Run(life, Config{Home: scratch, Settings: settings, log: io.Discard, Ready: func(Status) { close(ready) }})
	}()
	select {
	case <-ready:
	case err := <-ended:
		return fmt.Errorf("a host does not start: %w", errors.Join(err, ctx.Err()))
	}
	err = use(ctx, scratch, settings)
	stop()
	return errors.Join(err, <-ended)
}

func makeScratch(h home.Home) (scratch string, unlock func(), err error) {
	if err := home.MakeFolder(string(h)); err != nil {
		return "", nil, err
	}
	if scratch, err = os.MkdirTemp(string(h), scratchPattern); err != nil {
		return "", nil, err
	}
	unlock, err = home.TryLock(filepath.Join(scratch, scratchLock))
	return scratch, unlock, err
}

func removeScratch(ctx context.Context, scratch string) error {
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), stopTimeout)
	defer cancel()
	// A host that did not start, or was killed, may have left processes and sockets.
	_ = Stop(ctx, scratch, DefaultName) // it fails where the host could not start either
	return os.RemoveAll(scratch)
}

// removeAbandoned clears up after rehearsals that were killed.
func removeAbandoned(ctx context.Context, h home.Home) {
	entries, _ := os.ReadDir(string(h))
	for _, entry := range entries {
		info, err := entry.Info()
		if ours, _ := filepath.Match(scratchPattern, entry.Name()); !ours || err != nil || !info.IsDir() || time.Since(info.ModTime()) < scratchGrace {
			continue
		}
		lock := h.Path(entry.Name(), scratchLock)
		if _, err := os.Stat(lock); err != nil {
			continue // the folder is somebody else's
		}
		if unlock, err := home.TryLock(lock); err == nil {
			_ = removeScratch(ctx, h.Path(entry.Name())) // the next rehearsal tries again
			unlock()
		}
	}
}
