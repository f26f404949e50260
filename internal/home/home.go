// Package home finds the folder that holds all of a user's state, and gives
// the rules for what is kept there: names, durable writes and locks.
package home

import (
	"os"
	"path/filepath"
	"runtime"

	"capsule.example/capsule/runtime/wire"
)

// Variable is the environment variable that names the home.
const Variable = "CAPSULE_HOME"

// DefaultHost is the host of a capsule whose declaration names none.
const DefaultHost = "local"

// Home is the absolute path of a home. The folder is made by the first write.
type Home string

// Default returns CAPSULE_HOME, or else "capsule" in the user's data folder.
func Default() (Home, error) {
	if dir := os.Getenv(Variable); dir != "" {
		return At(dir)
	}
	// The XDG specification says to ignore a relative path.
	if dir := os.Getenv("XDG_DATA_HOME"); filepath.IsAbs(dir) {
		return At(filepath.Join(dir, "capsule"))
	}
	if dir := os.Getenv("LOCALAPPDATA"); runtime.GOOS == "windows" && dir != "" {
		return At(filepath.Join(dir, "capsule"))
	}
	dir, err := os.UserHomeDir()
	if err != nil {
		return "", wire.Errorf(wire.Invalid, "there is no folder for keys and records: %v", err).WithHint("set %s", Variable)
	}
	return At(filepath.Join(dir, ".local", "share", "capsule"))
}

// At returns the home in dir.
func At(dir string) (Home, error) {
	absolute, err := filepath.Abs(dir)
	if err != nil {
		return "", wire.Errorf(wire.Invalid, "cannot find %s: %v", dir, err).WithHint("set %s to an absolute path", Variable)
	}
	if info, err := os.Stat(absolute); err == nil && !info.IsDir() {
		return "", wire.Errorf(wire.Invalid, "%s is not a folder", absolute).WithHint("set %s to a folder", Variable)
	}
	return Home(absolute), nil
}

// Path returns the path of a file in the home.
func (h Home) Path(elements ...string) string {
	return filepath.Join(append([]string{string(h)}, elements...)...)
}
