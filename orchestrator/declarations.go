package orchestrator

import (
	"context"
	"path/filepath"
	"slices"

	"capsule.example/capsule/builder"
	"capsule.example/capsule/hcl"
	"capsule.example/capsule/images"
	"capsule.example/capsule/internal/hubapi"
	"capsule.example/capsule/internal/oci"
	"capsule.example/capsule/orchestrator/host"
	"capsule.example/capsule/runtime/wire"
)

// Source says which declarations to read.
type Source struct {
	// Path is a file, or a folder of *.hcl.
	Path    string
	Options hcl.Options
}

// Validate checks declarations against their images, and touches no host.
func (o *Orchestrator) Validate(ctx context.Context, source Source) ([]hcl.Compiled, error) {
	_, capsules, err := o.compile(ctx, source, false)
	return capsules, err
}

// compile gives the default host a key only if the result may be applied.
func (o *Orchestrator) compile(ctx context.Context, source Source, forApply bool) (*hcl.Config, []hcl.Compiled, error) {
	config, err := hcl.Load(source.Path, source.Options)
	if config == nil {
		return nil, nil, err
	}
	capsules, err := config.Compile(hcl.Resolver{
		Manifest: func(c hcl.Capsule) (wire.Manifest, error) {
			image, err := o.imageSource(ctx, c)
			if err != nil {
				return wire.Manifest{}, err
			}
			return o.Builder.Describe(ctx, image)
		},
		CheckData: func(c hcl.Capsule, data []byte) error {
			image, err := o.imageSource(ctx, c)
			if err != nil {
				return err
			}
			return o.Builder.Validate(ctx, image, data)
		},
		Principals: o.principals,
		Hosts: func() (map[string]wire.Key, error) {
			keys, err := o.hostKeys()
			if _, known := keys[host.DefaultName]; err != nil || known {
				return keys, err
			}
			keys[host.DefaultName] = wire.Key{1}
			if forApply {
				keys[host.DefaultName], err = host.MachineKey(string(o.Home), host.DefaultName)
			}
			return keys, err
		},
	})
	return config, capsules, err
}

// imageSource returns what the builder calls a capsule's image.
func (o *Orchestrator) imageSource(ctx context.Context, c hcl.Capsule) (string, error) {
	if oci.IsReference(c.Image) {
		return o.localSource(ctx, c.Image)
	}
	if _, builtin := images.Builtin[c.Image]; builtin || filepath.IsAbs(c.Image) {
		return c.Image, nil
	}
	return filepath.Abs(filepath.Join(c.Dir, c.Image))
}

// buildAll builds each image once.
func (o *Orchestrator) buildAll(ctx context.Context, capsules []hcl.Compiled) ([]*builder.Image, error) {
	built, bySource := make([]*builder.Image, len(capsules)), map[string]*builder.Image{}
	for i, c := range capsules {
		build := o.Builder.Build
		if c.Target == hcl.TargetNanos {
			build = o.Builder.BuildNanos
		}
		source, err := o.imageSource(ctx, c.Capsule)
		if err != nil {
			return nil, err
		}
		key := c.Target + " " + source
		if bySource[key] == nil {
			o.Progress("image "+c.Image, "building")
			if bySource[key], err = build(ctx, source); err != nil {
				return nil, err
			}
			if err := o.keepSignatures(ctx, source, bySource[key]); err != nil {
				return nil, err
			}
		}
		if built[i] = bySource[key]; c.MemoryMiB < built[i].MinMemoryMiB {
			return nil, wire.Errorf(wire.Invalid, "%s has %d MiB of memory, and its image needs %d", c.Name, c.MemoryMiB, built[i].MinMemoryMiB)
		}
	}
	return built, nil
}

// declaredHosts returns every host that config can name. Its blocks stand over
// what this home knows, part by part.
func (o *Orchestrator) declaredHosts(config *hcl.Config) (map[string]hubapi.Location, error) {
	known, err := o.Hosts()
	hosts := map[string]hubapi.Location{}
	for _, h := range known {
		hosts[h.Name] = h.Location
	}
	for _, block := range config.Hosts {
		location := hosts[block.Name]
		if block.Key != (wire.Key{}) && block.Key != location.Machine {
			location = hubapi.Location{Machine: block.Key}
		}
		if block.Address != "" {
			location.Address = block.Address
		}
		hosts[block.Name] = location
	}
	return hosts, err
}

func resourcesOf(c hcl.Compiled) hubapi.Resources {
	return hubapi.Resources{MemoryMiB: c.MemoryMiB, Egress: egressOf(c.Settings.Declaration), Selector: c.HostSelector}
}

func egressOf(d wire.Declaration) []string {
	egress := slices.Clone(d.Egress)
	if d.TimeSource != nil {
		egress = append(egress, d.TimeSource.Address)
	}
	slices.Sort(egress)
	return slices.Compact(egress)
}
