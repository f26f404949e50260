package hubapi

import "testing"

func TestIsWildcard(t *testing.T) {
	for address, want := range map[string]bool{
		":7400": true, "0.0.0.0:7400": true, "[::]:7400": true, "[::0]:7400": true,
		"": false, "127.0.0.1:7400": false, "[::1]:7400": false, "east.example:7400": false,
	} {
		if IsWildcard(address) != want {
			t.Errorf("%q: want %v", address, want)
		}
	}
}
