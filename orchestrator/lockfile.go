package orchestrator

import (
	"cmp"
	"context"
	"crypto/sha256"
	"encoding/json"
	"errors"
	"io/fs"
	"path/filepath"
	"slices"
	"sync"
	"syscall"

	"capsule.example/capsule/internal/fileformat"
	"capsule.example/capsule/internal/home"
	"capsule.example/capsule/internal/hubapi"
	"capsule.example/capsule/internal/records"
	"capsule.example/capsule/internal/textfile"
	"capsule.example/capsule/runtime/wire"
)

const (
	lockfileName    = "capsule.lock"
	lockfileVersion = 1
	maxLockfile     = 64 << 20
	// guardName is the file that two applies of one folder take turns on.
	guardName = ".capsule.guard"
)

// lockfile is the record of what was installed. Without it, a host could earn a
// fresh budget by saying that a capsule is gone.
type lockfile struct {
	Version  int         `json:"capsule_lock"`
	Capsules []lockEntry `json:"capsules"`

	path string
	mu   sync.Mutex
}

// lockEntry holds nothing secret, nor anything that a secret could be guessed from.
type lockEntry struct {
	Owner    string   `json:"owner"`
	OwnerKey wire.Key `json:"owner_key"`
	Name     string   `json:"name"`
	ID       wire.ID  `json:"id"`
	Address  string   `json:"address"`
	Machine  wire.Key `json:"machine"`
	// Chain keeps a home that has never seen the capsule from a host that it has left.
	Chain records.Pin `json:"chain,omitzero"`
	// Declared is the machine of the declaration's host when it was last applied.
	Declared wire.Key `json:"declared_machine"`
	// Commit is the owner's decision, until the guest has confirmed it.
	Commit *wire.Signed[wire.Decision] `json:"commit,omitempty"`
	// Replaces is the capsule to destroy once Commit is confirmed.
	Replaces *replaced `json:"replaces,omitempty"`
}

type replaced struct {
	ID      wire.ID  `json:"id"`
	Address string   `json:"address"`
	Machine wire.Key `json:"machine"`
}

// openLockfile waits for any other apply of this folder or from this home. A
// folder that cannot be written has its lockfile kept in the home.
func (o *Orchestrator) openLockfile(ctx context.Context, dir string, write bool) (*lockfile, func(), error) {
	dir, err := filepath.Abs(dir)
	if err != nil {
		return nil, nil, err
	}
	beside, aside := filepath.Join(dir, lockfileName), o.Home.Path("lockfiles", wire.Digest(sha256.Sum256([]byte(dir))).String())
	path, release := beside, func() {}
	if write {
		unlockHome, err := o.takeTurn(ctx, o.Home.Path("locks", "apply"))
		if err != nil {
			return nil, nil, err
		}
		unlockDir, err := o.takeTurn(ctx, filepath.Join(dir, guardName))
		if errors.Is(err, fs.ErrPermission) || errors.Is(err, syscall.EROFS) {
			o.Progress(lockfileName, "cannot be written beside the declarations, so only this home will remember what is installed")
			path, unlockDir, err = aside, func() {}, nil
		}
		if err != nil {
			unlockHome()
			return nil, nil, err
		}
		release = func() { unlockDir(); unlockHome() }
	}
	l, besideErr := readLockfile(beside)
	kept, asideErr := readLockfile(aside)
	if err := cmp.Or(besideErr, asideErr); err != nil {
		release()
		return nil, nil, err
	}
	for _, entry := range kept.Capsules {
		if i := l.index(entry.OwnerKey, entry.Name); i >= 0 {
			l.Capsules[i] = entry
		} else {
			l.Capsules = append(l.Capsules, entry)
		}
	}
	if l.path = path; write && path == beside && len(kept.Capsules) > 0 {
		// The folder can be written now, so what the home kept moves there.
		if err = l.save(); err == nil {
			err = home.RemoveFile(aside)
		}
		if err != nil {
			release()
			return nil, nil, err
		}
	}
	return l, release, nil
}

func (o *Orchestrator) takeTurn(ctx context.Context, path string) (func(), error) {
	unlock, err := home.TryLock(path)
	if errors.Is(err, home.ErrLocked) {
		o.Progress(lockfileName, "waiting for another apply or destroy")
		return home.Lock(ctx, path)
	}
	return unlock, err
}

// readLockfile takes a missing file for an empty one.
func readLockfile(path string) (*lockfile, error) {
	content, err := textfile.Read(path, maxLockfile)
	if errors.Is(err, fs.ErrNotExist) {
		return &lockfile{Version: lockfileVersion}, nil
	} else if err != nil {
		return nil, err
	}
	l := &lockfile{}
	switch err := json.Unmarshal(content, l); {
	case l.Version > lockfileVersion:
		return nil, fileformat.Newer(wire.Invalid, path, l.Version, lockfileVersion)
	case err != nil || l.Version != lockfileVersion || !l.whole():
		return nil, wire.Errorf(wire.Invalid, "%s is damaged", path).
			WithHint("take it from version control: without it, a capsule could be installed twice")
	}
	return l, nil
}

// whole reports whether each capsule has one entry, which names it in full.
func (l *lockfile) whole() bool {
	seen := map[hubapi.Name]bool{}
	for _, entry := range l.Capsules {
		name := hubapi.Name{Owner: entry.OwnerKey, Name: entry.Name}
		if seen[name] || entry.OwnerKey == (wire.Key{}) || entry.Name == "" || entry.ID == (wire.ID{}) {
			return false
		}
		seen[name] = true
	}
	return true
}

func (l *lockfile) index(owner wire.Key, name string) int {
	return slices.IndexFunc(l.Capsules, func(e lockEntry) bool { return e.OwnerKey == owner && e.Name == name })
}

func (l *lockfile) get(owner wire.Key, name string) (lockEntry, bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if i := l.index(owner, name); i >= 0 {
		return l.Capsules[i], true
	}
	return lockEntry{}, false
}

func (l *lockfile) put(entry lockEntry) error {
	l.mu.Lock()
	defer l.mu.Unlock()
	switch i := l.index(entry.OwnerKey, entry.Name); {
	case i < 0:
		l.Capsules = append(l.Capsules, entry)
	case l.Capsules[i] == entry:
		return nil
	default:
		l.Capsules[i] = entry
	}
	return l.save()
}

func (l *lockfile) remove(owner wire.Key, name string, id wire.ID) error {
	l.mu.Lock()
	defer l.mu.Unlock()
	i := l.index(owner, name)
	if i < 0 || l.Capsules[i].ID != id {
		return nil
	}
	l.Capsules = slices.Delete(l.Capsules, i, i+1)
	return l.save()
}

func (l *lockfile) save() error {
	slices.SortStableFunc(l.Capsules, func(a, b lockEntry) int { return cmp.Or(cmp.Compare(a.Owner, b.Owner), cmp.Compare(a.Name, b.Name)) })
	return home.WriteFile(l.path, fileformat.JSON(l), 0o644)
}
