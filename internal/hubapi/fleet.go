package hubapi

import (
	"context"
	"maps"
	"net"
	"regexp"
	"slices"
	"strings"

	"capsule.example/capsule/runtime/wire"
)

// The operations of a fleet.
const (
	OpFleet  = wire.Op[wire.None, Fleet]("fleet")
	OpLocate = wire.Op[[]Ref, []Location]("locate")
	OpDrain  = wire.Op[bool, wire.None]("drain")
)

// Route says what a hub does with a session for a capsule that it lacks.
type Route string

// The routes. A hub only ever sends another the last two, which go no further.
const (
	// Redirect answers with the host that has it.
	Redirect Route = ""
	// Through joins the connection to the host that has it.
	Through Route = "through"
	// Direct asks no other host.
	Direct Route = "direct"
	// Probe is Direct, but wakes nothing and ends with the Welcome.
	Probe Route = "probe"
)

// OpenRoute is OpenSession with a Route.
func OpenRoute(ctx context.Context, dial Dialer, address string, capsule Ref, route Route) (net.Conn, error) {
	conn, _, err := open(ctx, dial, address, Opening{Session: &capsule, Route: route})
	return conn, err
}

// MaxLabels bounds the labels of a host, and those of a selector.
const MaxLabels = 16

// Labels describe a host, or select hosts.
type Labels map[string]string

var labelPart = regexp.MustCompile(`^[\w./-]{1,63}$`)

// Check refuses labels that no host can have.
func (l Labels) Check() error {
	if len(l) > MaxLabels {
		return wire.Errorf(wire.Invalid, "%d labels are over the limit of %d", len(l), MaxLabels)
	}
	for name, value := range l {
		if !labelPart.MatchString(name) || !labelPart.MatchString(value) {
			return wire.Errorf(wire.Invalid, "%.80q=%.80q is not a label", name, value).
				WithHint("write NAME=VALUE, each of 1 to 63 letters, digits and . _ / -")
		}
	}
	return nil
}

// Match reports whether l has every label of selector.
func (l Labels) Match(selector Labels) bool {
	for name, wanted := range selector {
		if value, has := l[name]; !has || value != wanted {
			return false
		}
	}
	return true
}

func (l Labels) String() string {
	var pairs []string
	for _, name := range slices.Sorted(maps.Keys(l)) {
		pairs = append(pairs, name+"="+l[name])
	}
	return strings.Join(pairs, ",")
}

// Load is the part of a Member that changes while it runs.
type Load struct {
	// Capsules counts those that it holds, awake or asleep, and those arriving.
	Capsules int  `cbor:"1,keyasint,omitempty" json:"capsules"`
	Draining bool `cbor:"2,keyasint,omitempty" json:"draining"`
}

// SigningContext implements wire.Signable.
func (Load) SigningContext() string { return "fleet load" }

// Member is a host of a fleet.
type Member struct {
	Location `cbor:"1,keyasint"`
	// Alive is set while its lease lasts.
	Alive bool `cbor:"2,keyasint,omitempty" json:"alive"`

	// The rest is told only to those who may install.

	Name     string `cbor:"3,keyasint,omitempty" json:"name"`
	Labels   Labels `cbor:"4,keyasint,omitempty" json:"labels"`
	Driver   string `cbor:"5,keyasint,omitempty" json:"driver"`
	Capacity int    `cbor:"6,keyasint,omitempty" json:"capacity"`
	Load     `cbor:"7,keyasint"`
}

// Fleet is one hub's view of its fleet.
type Fleet struct {
	// Members begins with the hub's own host, as it is now. It is empty for a
	// host that is in no fleet.
	Members []Member `cbor:"1,keyasint,omitempty" json:"members"`
	// Stale says why the directory cannot be read. The others are then as last seen.
	Stale string `cbor:"2,keyasint,omitempty" json:"stale,omitempty"`
	// Ignored counts the entries that none of this host's operators has admitted.
	Ignored int `cbor:"3,keyasint,omitempty" json:"ignored,omitempty"`
}

// Fleet returns the hub's view of its fleet.
func (c *Control) Fleet(ctx context.Context) (Fleet, error) { return OpFleet.Do(ctx, c, wire.None{}) }

// Locate returns the host that the directory names for each capsule, or else a
// zero Location.
func (c *Control) Locate(ctx context.Context, capsules []Ref) (all []Location, err error) {
	for page := range slices.Chunk(capsules, MaxPage) {
		found, err := OpLocate.Do(ctx, c, page)
		if err != nil {
			return nil, err
		}
		if len(found) != len(page) {
			return nil, wire.Errorf(wire.Failed, "the host located %d capsules of %d", len(found), len(page))
		}
		all = append(all, found...)
	}
	return all, nil
}

// SetDraining makes the host refuse new capsules, or take them again.
func (c *Control) SetDraining(ctx context.Context, draining bool) error {
	return run(ctx, c, OpDrain, draining)
}
