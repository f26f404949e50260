//go:build linux

package integration

import (
	"testing"

	"capsule.example/capsule/integration/internal/harness"
)

func TestTheTeamsPage(t *testing.T) {
	t.Parallel()
	east, west := harness.FreeAddress(t), harness.FreeAddress(t)
	harness.Page{
		Path:    harness.Repository(t, "docs", "teams.md"),
		Replace: []string{"east.example.com:7401", east, "0.0.0.0:7401", east, "east.example.com:7402", west, "0.0.0.0:7402", west},
	}.Run(t)
}

func TestTheStatePage(t *testing.T) {
	t.Parallel()
	harness.Page{Path: harness.Repository(t, "docs", "state.md")}.Run(t)
}

func TestTheREADME(t *testing.T) {
	t.Parallel()
	harness.Page{Path: harness.Repository(t, "README.md")}.Run(t)
}
