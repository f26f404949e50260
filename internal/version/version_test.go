package version

import "testing"

func TestDescribe(t *testing.T) {
	for stamped, want := range map[string]string{
		"v1.2.0":                                     "v1.2.0",
		"v1.2.0-rc.1":                                "v1.2.0-rc.1",
		"v1.2.0+dirty":                               "v1.2.0+dirty",
		"v0.0.0-20260102030405-1a2b3c4d5e6f":         "commit-1a2b3c4d5e6f",
		"v1.2.1-0.20260102030405-1a2b3c4d5e6f":       "commit-1a2b3c4d5e6f",
		"v1.2.1-0.20260102030405-1a2b3c4d5e6f+dirty": "commit-1a2b3c4d5e6f+dirty",
		"(devel)":                                    "unknown",
		"":                                           "unknown",
	} {
		if got := describe(stamped); got != want {
			t.Errorf("describe(%q) = %q, want %q", stamped, got, want)
		}
	}
}
