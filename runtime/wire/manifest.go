package wire

import "slices"

// Manifest describes an image. It is stored in the image as JSON.
type Manifest struct {
	Layer   string   `cbor:"1,keyasint" json:"layer"`
	Methods []Method `cbor:"2,keyasint" json:"methods"`
	// Data lists the top-level fields of the owner's data.
	Data    []Param `cbor:"3,keyasint,omitempty" json:"data,omitempty"`
	Filters bool    `cbor:"4,keyasint,omitempty" json:"filters,omitempty"`
	Merges  bool    `cbor:"5,keyasint,omitempty" json:"merges,omitempty"`
	Formats Formats `cbor:"6,keyasint" json:"formats"`
}

// Formats gives the versions that an image speaks and stores.
type Formats struct {
	Protocol int `cbor:"1,keyasint" json:"protocol"`
	State    int `cbor:"2,keyasint" json:"state"`
}

// StateVersion is the version of sealed state.
const StateVersion = 1

// Kind says what a method may do.
type Kind string

// The kinds of method.
const (
	KindQuery   Kind = "query"   // reads state
	KindUpdate  Kind = "update"  // changes state
	KindProxy   Kind = "proxy"   // acts on an outside service
	KindRelease Kind = "release" // gives out a data crowd's aggregate
)

// Method is one method of a data layer.
type Method struct {
	Name   string  `cbor:"1,keyasint" json:"name"`
	Kind   Kind    `cbor:"2,keyasint" json:"kind"`
	Params []Param `cbor:"3,keyasint" json:"params"`
	Result []Param `cbor:"4,keyasint" json:"result"`
	// OwnerOnly methods are refused to others whatever the policy says.
	OwnerOnly bool `cbor:"5,keyasint,omitempty" json:"owner_only,omitempty"`
	// NeedsBudget methods are refused to others unless the call spends.
	NeedsBudget bool `cbor:"6,keyasint,omitempty" json:"needs_budget,omitempty"`
	// Signed methods are kept in the history with the caller's signature.
	Signed bool `cbor:"7,keyasint,omitempty" json:"signed,omitempty"`
}

// Type is the type of a parameter.
type Type string

// The types. A policy cannot look into bytes, lists or objects.
const (
	TypeString  Type = "string"
	TypeNumber  Type = "number" // an exact decimal
	TypeInteger Type = "integer"
	TypeBoolean Type = "boolean"
	TypeBytes   Type = "bytes" // standard base64
	TypeList    Type = "list"
	TypeObject  Type = "object"
	TypeJSON    Type = "json" // the layer reads the value itself
)

// Param is a parameter, or a field of a result or of the owner's data.
type Param struct {
	Name      string `cbor:"1,keyasint" json:"name"`
	Type      Type   `cbor:"2,keyasint" json:"type"`
	Optional  bool   `cbor:"3,keyasint,omitempty" json:"optional,omitempty"`
	Sensitive bool   `cbor:"4,keyasint,omitempty" json:"sensitive,omitempty"`
}

// Rights are granted like methods, as CanInvoke(Right, who, argument...), so no
// layer may use their names.
const (
	RightMigrate  = "Migrate" // arguments: machine
	RightShare    = "Share"   // arguments: machine, filter
	RightMerge    = "Merge"   // arguments: machine
	RightSnapshot = "Snapshot"
	RightRun      = "Run" // stop, start, and read the console
	RightStatus   = "Status"
)

// Rights returns the rights that every capsule has beside its methods.
func Rights() []Method {
	machine, filter := Param{Name: "machine", Type: TypeString}, Param{Name: "filter", Type: TypeString}
	return []Method{
		{Name: RightMigrate, Params: []Param{machine}},
		{Name: RightShare, Params: []Param{machine, filter}},
		{Name: RightMerge, Params: []Param{machine}},
		{Name: RightSnapshot}, {Name: RightRun}, {Name: RightStatus},
	}
}

// Method finds a method by name.
func (m Manifest) Method(name string) (Method, bool) {
	i := slices.IndexFunc(m.Methods, func(method Method) bool { return method.Name == name })
	if i < 0 {
		return Method{}, false
	}
	return m.Methods[i], true
}

// CheckUpgrade refuses a successor that gives a parameter's place to another,
// since rules and signed statements name arguments by their place.
func (m Manifest) CheckUpgrade(next Manifest) error {
	for _, before := range m.Methods {
		after, _ := next.Method(before.Name)
		for i := range min(len(before.Params), len(after.Params)) {
			if was, is := before.Params[i].Name, after.Params[i].Name; was != is {
				return Errorf(Invalid, "the new image reorders the parameters of %s: number %d was %s and is now %s", before.Name, i+1, was, is).
					WithHint("keep the order and add new parameters at the end")
			}
		}
	}
	return nil
}
