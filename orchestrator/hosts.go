package orchestrator

import (
	"context"
	"encoding/json"
	"errors"
	"io/fs"
	"maps"
	"os"
	"slices"
	"strings"

	"capsule.example/capsule/internal/fileformat"
	"capsule.example/capsule/internal/home"
	"capsule.example/capsule/internal/hubapi"
	"capsule.example/capsule/internal/keyring"
	"capsule.example/capsule/orchestrator/host"
	"capsule.example/capsule/runtime/wire"
)

const addressBookVersion = 1

// Host is a host that this home has a name for.
type Host struct {
	Name string `json:"name"`
	hubapi.Location
	// Own is set for a host that lives in this home.
	Own     bool `json:"own"`
	Running bool `json:"running,omitempty"`
}

// addressBook holds the hosts of others, so that commands can name them.
type addressBook struct {
	Version int                        `json:"capsule_hosts"`
	Hosts   map[string]hubapi.Location `json:"hosts"`
}

func (o *Orchestrator) addressBook() (addressBook, error) {
	var book addressBook
	path := o.Home.Path("known-hosts.json")
	content, err := os.ReadFile(path)
	if errors.Is(err, fs.ErrNotExist) {
		return addressBook{addressBookVersion, map[string]hubapi.Location{}}, nil
	} else if err != nil {
		return book, err
	}
	switch err = json.Unmarshal(content, &book); {
	case book.Version > addressBookVersion:
		err = fileformat.Newer(wire.Failed, path, book.Version, addressBookVersion)
	case err != nil || book.Version != addressBookVersion || book.Hosts == nil:
		err = wire.Errorf(wire.Failed, "%s is damaged", path).WithHint("remove it, and add the hosts again")
	}
	return book, err
}

// AddHost gives a name to someone else's host.
func (o *Orchestrator) AddHost(ctx context.Context, name string, location hubapi.Location) error {
	if err := home.CheckName("host", name); err != nil {
		return err
	}
	unlock, err := home.Lock(ctx, o.Home.Path("locks", "known-hosts"))
	if err != nil {
		return err
	}
	defer unlock()
	book, err := o.addressBook()
	if err != nil || book.Hosts[name] == location {
		return err
	}
	book.Hosts[name] = location
	return home.WriteFile(o.Home.Path("known-hosts.json"), fileformat.JSON(book), 0o600)
}

// Hosts lists the hosts by name. One of this home stands over another of its name.
func (o *Orchestrator) Hosts() ([]Host, error) {
	book, err := o.addressBook()
	if err != nil {
		return nil, err
	}
	hosts := map[string]Host{}
	for name, location := range book.Hosts {
		hosts[name] = Host{Name: name, Location: location}
	}
	own, err := host.List(string(o.Home))
	for _, status := range own {
		hosts[status.Name] = Host{status.Name, hubapi.Location{Address: status.Address, Machine: status.Machine}, true, status.Running}
	}
	return slices.SortedFunc(maps.Values(hosts), func(a, b Host) int { return strings.Compare(a.Name, b.Name) }), err
}

func (o *Orchestrator) hostKeys() (map[string]wire.Key, error) {
	hosts, err := o.Hosts()
	keys := map[string]wire.Key{}
	for _, h := range hosts {
		keys[h.Name] = h.Machine
	}
	return keys, err
}

// hostNamed finds a host by its name or, failing that, by asking at HOST:PORT.
// Which machine may have a capsule is for its policy to say either way.
func (o *Orchestrator) hostNamed(ctx context.Context, name string) (hubapi.Location, error) {
	if name == host.DefaultName {
		if _, err := host.MachineKey(string(o.Home), name); err != nil {
			return hubapi.Location{}, err
		}
	}
	hosts, err := o.Hosts()
	if err != nil {
		return hubapi.Location{}, err
	}
	if i := slices.IndexFunc(hosts, func(h Host) bool { return h.Name == name }); i >= 0 {
		return o.ready(ctx, hosts[i].Location)
	}
	if !strings.Contains(name, ":") {
		return hubapi.Location{}, wire.Errorf(wire.Invalid, "there is no host %q", name).
			WithHint("start one with `capsule host start %s`, name another's with `capsule host add`, or give HOST:PORT", name)
	}
	return o.identify(ctx, name)
}

// identify asks the hub at address which machine it speaks for.
func (o *Orchestrator) identify(ctx context.Context, address string) (hubapi.Location, error) {
	key, err := o.Key("")
	if err != nil {
		return hubapi.Location{}, err
	}
	control, err := hubapi.Connect(ctx, nil, address, nil, key)
	if err != nil {
		return hubapi.Location{}, err
	}
	defer control.Close()
	return hubapi.Location{Address: address, Machine: control.Info().Machine}, nil
}

// ready returns where a machine is to be reached now. It starts the default host
// if that is the one; a host with another name stays as its operator left it.
func (o *Orchestrator) ready(ctx context.Context, location hubapi.Location) (hubapi.Location, error) {
	hosts, err := o.Hosts()
	i := slices.IndexFunc(hosts, func(h Host) bool { return h.Own && h.Machine == location.Machine })
	switch {
	case err != nil || i < 0:
		return location, err
	case hosts[i].Running && location.Address != "" && hubapi.IsWildcard(hosts[i].Address):
		return location, nil
	case hosts[i].Running:
		return hosts[i].Location, nil
	case hosts[i].Name != host.DefaultName:
		return location, wire.Errorf(wire.Unavailable, "the host %s is not running", hosts[i].Name).WithHint("start it with `capsule host start %s`", hosts[i].Name)
	}
	o.Progress("host "+host.DefaultName, "starting")
	status, err := host.Ensure(ctx, string(o.Home), host.DefaultName)
	return hubapi.Location{Address: status.Address, Machine: status.Machine}, err
}

// PublicKey returns the key that text is, or that of the principal or else the
// host that it names.
func (o *Orchestrator) PublicKey(text string) (wire.Key, error) {
	if text == keyring.OperatorName {
		return o.Keys.OperatorPublic()
	}
	key, err := o.Keys.Public(text)
	if wire.CodeOf(err) != wire.NotFound {
		return key, err
	}
	if machines, _ := o.hostKeys(); machines[text] != (wire.Key{}) {
		return machines[text], nil
	}
	return key, usage(err)
}
