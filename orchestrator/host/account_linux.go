package host

import (
	"cmp"
	"errors"
	"fmt"
	"hash/crc32"
	"io/fs"
	"os"
	"os/user"
	"slices"
	"strconv"
	"syscall"

	"golang.org/x/sys/unix"

	"capsule.example/capsule/internal/home"
	"capsule.example/capsule/orchestrator/internal/hypervisor"
	"capsule.example/capsule/runtime/wire"
)

// defaultHubUser runs the hub for root, if it exists.
const defaultHubUser = "capsule-hub"

// Debian Policy 9.2.2 reserves these ids, so no account or file has them.
const firstSpareID, spareIDs = 65000, 520

// account is whom a hub runs as.
type account struct{ UID, GID int }

// hubAccount returns nil unless this process is root.
func (f folder) hubAccount(name string) (*account, error) {
	if os.Geteuid() != 0 {
		return nil, nil
	}
	a, err := f.findAccount(name)
	if err != nil {
		return nil, err
	}
	guests, guestErr := hypervisor.GuestUser("")
	if a.UID == 0 || a.GID == 0 || guestErr == nil && (guests.Uid == strconv.Itoa(a.UID) || guests.Gid == strconv.Itoa(a.GID)) {
		return nil, wire.Errorf(wire.Invalid, "the hub cannot share its user or group with root or with the guests").
			WithHint("sudo useradd --system --no-create-home %s", defaultHubUser)
	}
	return a, nil
}

func (f folder) findAccount(name string) (*account, error) {
	if id, err := strconv.ParseUint(name, 10, 31); err == nil {
		return &account{int(id), int(id)}, nil
	}
	if u, err := user.Lookup(cmp.Or(name, defaultHubUser)); err == nil {
		uid, uidErr := strconv.Atoi(u.Uid)
		gid, gidErr := strconv.Atoi(u.Gid)
		return &account{uid, gid}, errors.Join(uidErr, gidErr)
	} else if name != "" {
		return nil, wire.Errorf(wire.Invalid, "there is no user %q to run the hub as", name).WithHint("make one with useradd --system")
	}
	// A host keeps its id, and two hosts seldom share one.
	start := int(crc32.ChecksumIEEE([]byte(f.path(""))) % spareIDs)
	for i := range spareIDs {
		id := firstSpareID + (start+i)%spareIDs
		_, userErr := user.LookupId(strconv.Itoa(id))
		_, groupErr := user.LookupGroupId(strconv.Itoa(id))
		if userErr != nil && groupErr != nil {
			return &account{id, id}, nil
		}
	}
	return nil, wire.Errorf(wire.Failed, "there is no free id to run the hub as").WithHint("sudo useradd --system --no-create-home %s", defaultHubUser)
}

// become gives up root, in every thread and for good.
func (a account) become() error {
	err := syscall.Setgroups(nil)
	if err == nil {
		err = syscall.Setresgid(a.GID, a.GID, a.GID)
	}
	if err == nil {
		err = syscall.Setresuid(a.UID, a.UID, a.UID)
	}
	if err == nil {
		// Not even a process of the same user may then look inside.
		err = unix.Prctl(unix.PR_SET_DUMPABLE, 0, 0, 0, 0)
	}
	if err != nil {
		return fmt.Errorf("become user %d: %w", a.UID, err)
	}
	return nil
}

// openHubDir makes the hub's folder and gives it to the hub's user. The folder
// above it stays closed to that user.
func (s *site) openHubDir() (*os.File, error) {
	path := s.path(hubDir)
	if err := errors.Join(home.MakeFolder(path), os.Chmod(s.path(""), 0o700)); err != nil {
		return nil, err
	}
	if s.hubUser != nil {
		if err := s.hubUser.takeOver(path); err != nil {
			return nil, fmt.Errorf("give the hub its folder: %w", err)
		}
	}
	return os.Open(path)
}

// takeOver changes the folder's own owner last, so that it is done only once.
func (a account) takeOver(path string) error {
	root, err := os.OpenRoot(path)
	if err != nil {
		return err
	}
	defer root.Close()
	owned := func(name string) bool {
		info, err := root.Lstat(name)
		return err != nil || int(info.Sys().(*syscall.Stat_t).Uid) == a.UID
	}
	// An operator may have put a part of it back from a copy.
	entries, err := fs.ReadDir(root.FS(), ".")
	if err != nil || owned(".") && !slices.ContainsFunc(entries, func(e fs.DirEntry) bool { return !owned(e.Name()) }) {
		return err
	}
	if err := fs.WalkDir(root.FS(), ".", func(name string, entry fs.DirEntry, err error) error {
		if err != nil || name == "." {
			return err
		}
		// A second name could be that of a file outside.
		if info, err := entry.Info(); err != nil || !entry.IsDir() && info.Sys().(*syscall.Stat_t).Nlink > 1 {
			return err
		}
		return root.Lchown(name, a.UID, a.GID)
	}); err != nil {
		return err
	}
	return root.Lchown(".", a.UID, a.GID)
}
