//go:build linux

package hypervisor

import (
	"math"
	"testing"
)

func TestXenURIs(t *testing.T) {
	for uri, want := range map[string]bool{
		"xen:///system": true, "xen+unix:///system?socket=/run/x": true,
		"": false, "qemu:///system": false, "xen:///session": false, "xen://elsewhere/system": false, "xen+ssh:///system": false,
	} {
		if IsXen(uri) != want {
			t.Errorf("IsXen(%q) is %v", uri, !want)
		}
	}
}

// The guest chooses the count, and may claim anything.
func FuzzXenConsole(f *testing.F) {
	f.Add(uint32(3), uint32(8))
	f.Add(uint32(math.MaxUint32-1), uint32(2))
	f.Add(uint32(5), uint32(4))
	f.Add(uint32(0), uint32(1<<20))
	f.Fuzz(func(t *testing.T, position, written uint32) {
		var control xenControl
		for i := range control.console {
			control.console[i] = byte(i)
		}
		control.written.Store(written)
		text, next := control.readConsole(position)
		if next != written || uint32(len(text)) != min(written-position, xenConsoleSize) {
			t.Fatalf("read %d bytes, up to %d", len(text), next)
		}
		for i, c := range text {
			if c != byte(written-uint32(len(text)-i)) {
				t.Fatalf("byte %d is out of place", i)
			}
		}
	})
}
