// Package hcl turns declarations into plain Go values, in two steps.
//
// [Load] reads the files and needs neither keyring nor images. [Config.Compile]
// then checks each capsule against its image and yields what apply sends to it.
// Both report every problem at once, as [Diagnostics], which hold no secret.
//
// It is importable only so that the folders of this module can share it, and
// may change in any release.
package hcl

import (
	"capsule.example/capsule/internal/home"
	"capsule.example/capsule/runtime/wire"
)

// Options gives the values of variables. Vars overrides VarFiles, which
// overrides CAPSULE_VAR_name; within each, the last value stands.
type Options struct {
	// Vars holds NAME=VALUE pairs.
	Vars     []string
	VarFiles []string
	// NamesOnly overlooks values that cannot be had, such as an unset secret, as
	// long as each capsule's name, owner and host are known. It suits destroy.
	NamesOnly bool

	// lookupEnv is os.LookupEnv if nil.
	lookupEnv func(name string) (string, bool)
}

// Config is a loaded set of declarations, in the order written.
type Config struct {
	// Dir is the folder of the files, where capsule.lock belongs.
	Dir        string
	Capsules   []Capsule
	Principals []Principal
	Hosts      []Host

	loader *loader
}

// Principal is a principal block.
type Principal struct {
	Name string
	Key  wire.Key
}

// Host is a host block. Address or Key is zero where the block leaves it out.
type Host struct {
	Name    string
	Address string
	Key     wire.Key
}

// The defaults and targets of a capsule.
const (
	defaultHost      = home.DefaultHost
	defaultMemoryMiB = 32
	TargetNative     = "native"
	TargetNanos      = "nanos"
)

// Capsule is a capsule block, or one instance of a block with for_each. It holds
// no secret.
type Capsule struct {
	Name string
	// ForEach is the label of its block, if that has for_each.
	ForEach string
	// Owner is a principal's name.
	Owner string
	// Image is as written. If it is a relative path, it is relative to Dir.
	Image string
	// Dir is the folder of the declaring file.
	Dir    string
	Target string
	// Host is empty if and only if HostSelector is not nil.
	Host         string
	HostSelector map[string]string
	MemoryMiB    int
	// HostStatements and FromExport are paths, ready to open.
	HostStatements []string
	FromExport     string

	egress []string
}

// Resolver answers what the files alone cannot.
type Resolver struct {
	// Manifest describes a capsule's image. It is asked once for each image.
	Manifest func(Capsule) (wire.Manifest, error)
	// CheckData, if not nil, has the image's data layer judge the data.
	CheckData func(c Capsule, data []byte) error
	// Principals and Hosts list the keys known outside the files; a block of
	// the same name stands over them. Hosts includes the default host, under any
	// key if it has none yet and the result will not be applied.
	Principals func() (map[string]wire.Key, error)
	Hosts      func() (map[string]wire.Key, error)
}

// Compiled is a capsule ready to plan and apply.
type Compiled struct {
	Capsule
	OwnerKey wire.Key
	Manifest wire.Manifest
	// Settings holds the secrets, and lacks only the Inbox. Its Data is nil if
	// the capsule has from_export and no data.
	Settings wire.Settings `json:"-"`
	// Statements is the policy with names in place of keys, for display.
	Statements []string
	// Keys gives the key of each name in Statements.
	Keys     map[string]wire.Key
	Spending []Spending
}
