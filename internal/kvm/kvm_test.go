package kvm

import "testing"

func TestOnlyAProcessorsFlagCounts(t *testing.T) {
	for flags, want := range map[string]bool{"fpu vmx smx": true, "fpu svm": true, "fpu hypervisor svm_lock": false, "": false} {
		if virtualises("processor\t: 0\nflags\t\t: "+flags+"\n") != want {
			t.Errorf("for %q, want %t", flags, want)
		}
	}
}
