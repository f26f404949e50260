package main

import (
	"runtime"
	"runtime/debug"
)

func version() string {
	release := "(devel)"
	if info, ok := debug.ReadBuildInfo(); ok && info.Main.Version != "" {
		release = info.Main.Version
	}
	return release + " " + runtime.Version() + " " + runtime.GOOS + "/" + runtime.GOARCH
}
