// Package host runs and finds the hosts of a home. Hosts run on Linux; the
// package builds everywhere.
//
// A host is two processes: the launcher, which holds the machine key, and its
// child the hub, which faces the network. Both are this very program, so its
// main function must call RunChild first.
//
// Use Ensure to get a host that runs, Run or Start to set one up, and Lookup to
// find one without starting it.
//
// It is importable only so that the folders of this module can share it, and
// may change in any release.
package host

import (
	"context"
	"crypto/ed25519"
	"encoding/json"
	"errors"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"strconv"

	"capsule.example/capsule/internal/fileformat"
	"capsule.example/capsule/internal/home"
	"capsule.example/capsule/runtime/wire"
)

// DefaultName is the host that a command starts when it needs one.
const DefaultName = home.DefaultHost

// Config says which host to run, and how.
type Config struct {
	// Home is the folder of CAPSULE_HOME. Name defaults to DefaultName.
	Home, Name string
	// Settings replace the remembered ones, field by field, where they are set.
	Settings Settings
	// Ready is called once Run answers callers. Run goes on meanwhile.
	Ready func(Status)

	// log takes Run's log, as JSON lines. It defaults to standard error.
	log io.Writer
}

// Status describes a host.
type Status struct {
	Name string `json:"name"`
	// Address is where this machine reaches it. It is empty until its first start.
	Address string `json:"address"`
	// Metrics is the address of /metrics and /healthz, if it serves them.
	Metrics     string   `json:"metrics,omitempty"`
	Machine     wire.Key `json:"machine"`
	Running     bool     `json:"running"`
	LauncherPID int      `json:"launcher_pid,omitempty"`
	HubPID      int      `json:"hub_pid,omitempty"`
	// Problem says what is frozen or out of reach in a running host. Only Examine sets it.
	Problem string `json:"problem,omitempty"`
	// LogFile is the log of a host that was started in the background.
	LogFile string `json:"log_file"`
}

// Finding is something that this machine lacks for a host, or gives up.
type Finding struct {
	// Problem's hint is the command that mends it, where there is one.
	Problem *wire.Error
	// Required is false if the host runs all the same.
	Required bool
}

// The names in a host's folder.
const (
	machineKeyFile = "machine.key"
	settingsFile   = "settings.json"
	statusFile     = "running.json"
	logFile        = "host.log"
	runLock        = "run.lock"   // held by the launcher
	startLock      = "start.lock" // held while the host is started or stopped
	launcherDir    = "launcher"
	hubDir         = "hub"
)

const fileVersion = 1

// folder is CAPSULE_HOME/hosts/NAME.
type folder struct {
	home home.Home
	name string
}

func folderOf(homeDir, name string) (folder, error) {
	if name == "" {
		name = DefaultName
	}
	if err := home.CheckName("host", name); err != nil {
		return folder{}, err
	}
	h, err := home.At(homeDir)
	return folder{h, name}, err
}

func (f folder) path(name string) string { return f.home.Path("hosts", home.FileName(f.name), name) }

// stored is the envelope of each of a host's JSON files.
type stored[T any] struct {
	Version int `json:"version"`
	Value   T   `json:"value"`
}

func encodeFile[T any](value T) []byte {
	return fileformat.JSON(stored[T]{fileVersion, value})
}

func readFile[T any](path string) (T, error) {
	var file stored[T]
	data, err := os.ReadFile(path)
	if err != nil {
		return file.Value, err
	}
	switch err = json.Unmarshal(data, &file); {
	case file.Version > fileVersion:
		err = fileformat.Newer(wire.Failed, strconv.Quote(path), file.Version, fileVersion)
	case err != nil || file.Version != fileVersion:
		err = wire.Errorf(wire.Failed, "%q is damaged", path).WithHint("restore it from a backup")
	}
	return file.Value, err
}

func (f folder) readMachineKey() (ed25519.PrivateKey, error) {
	seed, err := readFile[[]byte](f.path(machineKeyFile))
	if err != nil {
		return nil, err
	}
	if len(seed) != ed25519.SeedSize {
		return nil, wire.Errorf(wire.Failed, "%q is damaged", f.path(machineKeyFile)).WithHint("restore it from a backup")
	}
	return ed25519.NewKeyFromSeed(seed), nil
}

func (f folder) machineKey() (ed25519.PrivateKey, error) {
	key, err := f.readMachineKey()
	if !errors.Is(err, fs.ErrNotExist) {
		return key, err
	}
	if _, key, err = ed25519.GenerateKey(nil); err != nil {
		return nil, err
	}
	if err := home.CreateFile(f.path(machineKeyFile), encodeFile(key.Seed()), 0o600); err != nil && !errors.Is(err, fs.ErrExist) {
		return nil, err
	}
	return f.readMachineKey() // another process may have been first
}

// MachineKey returns the public key of a host, and makes it on first use.
func MachineKey(homeDir, name string) (wire.Key, error) {
	f, err := folderOf(homeDir, name)
	if err != nil {
		return wire.Key{}, err
	}
	if err := f.ensureKey(Settings{}); err != nil {
		return wire.Key{}, err
	}
	return f.publicKey()
}

// Lookup describes a host. It fails as wire.NotFound if the home has none of that name.
func Lookup(homeDir, name string) (Status, error) {
	f, err := folderOf(homeDir, name)
	if err != nil {
		return Status{}, err
	}
	return f.status()
}

// running is the content of statusFile. Start tells a process from a later one
// with its pid.
type running struct {
	LauncherPID int    `json:"launcher_pid"`
	Start       string `json:"start"`
	// HubPID is 0 until the host is ready.
	HubPID   int    `json:"hub_pid"`
	HubStart string `json:"hub_start"`
	Metrics  string `json:"metrics,omitempty"`
	// Socket is where the launcher answers.
	Socket string `json:"socket,omitempty"`
}

func (f folder) status() (Status, error) {
	key, err := f.publicKey()
	if errors.Is(err, fs.ErrNotExist) {
		return Status{}, wire.Errorf(wire.NotFound, "this home has no host %s", f.name).WithHint("start one with `capsule host start %s`", f.name)
	} else if err != nil {
		return Status{}, err
	}
	settings, err := f.settings()
	if err != nil {
		return Status{}, err
	}
	status := Status{Name: f.name, Address: reachable(settings.Listen), Machine: key, LogFile: f.path(logFile)}
	if r, err := readFile[running](f.path(statusFile)); err == nil && r.HubPID != 0 && f.runs(r) {
		status.Running, status.LauncherPID, status.HubPID, status.Metrics = true, r.LauncherPID, r.HubPID, r.Metrics
	}
	return status, nil
}

// List describes the hosts of a home that have a key.
func List(homeDir string) ([]Status, error) {
	h, err := home.At(homeDir)
	if err != nil {
		return nil, err
	}
	entries, err := os.ReadDir(h.Path("hosts"))
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return nil, err
	}
	hosts := []Status{}
	for _, entry := range entries {
		name, valid := home.NameOfFile(filepath.Base(entry.Name()))
		if !valid || !entry.IsDir() {
			continue
		}
		if status, err := (folder{h, name}).status(); err == nil {
			hosts = append(hosts, status)
		} else if wire.CodeOf(err) != wire.NotFound && !errors.Is(err, errKeyMissing) {
			return nil, err
		}
	}
	return hosts, nil
}

// Ensure starts a host with its remembered settings, unless it runs. In a copy
// of a host that runs it starts nothing, since that one answers at the address.
func Ensure(ctx context.Context, homeDir, name string) (Status, error) {
	f, err := folderOf(homeDir, name)
	if err != nil {
		return Status{}, err
	}
	if status, err := f.status(); err == nil && (status.Running || status.Address != "" && f.originalRuns()) {
		return status, nil
	}
	return Start(ctx, Config{Home: homeDir, Name: name})
}
