package doctor

import (
	"context"
	"encoding/json"
	"fmt"
	"os"
	"strings"

	"capsule.example/capsule/images"
	"capsule.example/capsule/internal/home"
	"capsule.example/capsule/internal/image"
	"capsule.example/capsule/orchestrator"
	"capsule.example/capsule/orchestrator/host"
	"capsule.example/capsule/runtime/wire"
)

const (
	trialLayer  = "echo"
	trialOwner  = "doctor"
	trialImage  = "trial.img"
	declaration = `capsule "trial" {
  image          = "./` + trialImage + `"
  owner          = "` + trialOwner + `"
  accept_process = true
}
`
)

// bootGuest installs a capsule on a host that is set up like that of config.
func (r *Report) bootGuest(ctx context.Context, o *orchestrator.Orchestrator, config host.Config) {
	o.Progress("doctor", "loading the image "+trialLayer)
	built, buildErr := o.Builder.Build(ctx, trialLayer)
	o.Progress("doctor", "booting a guest")
	err := host.Rehearse(ctx, config, func(ctx context.Context, scratch string, settings host.Settings) (err error) {
		switch {
		case buildErr == nil:
			err = install(ctx, home.Home(scratch), built.File)
		case strings.HasPrefix(settings.LibvirtURI, "xen") && settings.Driver == "":
			r.note(withoutImage("no guest was booted", buildErr))
			return nil
		default:
			r.note(withoutImage("the guest was a probe of a few instructions, not a capsule", buildErr))
			err = runProbe(ctx, home.Home(scratch), settings)
		}
		r.Booted = err == nil
		return err
	})
	if err != nil {
		r.fail(err)
	}
}

func withoutImage(result string, cause error) error {
	return fmt.Errorf("%s, since there is no image: %w", result, cause)
}

// install returns nil once the guest has been attested, has committed its state
// and has answered in a session.
func install(ctx context.Context, scratch home.Home, file []byte) error {
	o := orchestrator.Open(scratch)
	if _, err := o.Keys.Generate(trialOwner, ""); err != nil {
		return err
	}
	source := orchestrator.Source{Path: scratch.Path("trial.hcl")}
	for path, content := range map[string][]byte{scratch.Path(trialImage): file, source.Path: []byte(declaration)} {
		if err := os.WriteFile(path, content, 0o600); err != nil {
			return err
		}
	}
	plan, err := o.Plan(ctx, source, nil, true)
	if err != nil {
		return err
	}
	defer plan.Close()
	err = o.Apply(ctx, plan)
	if cause := plan.Capsules[0].Error; cause != nil {
		// Neither the capsule's name nor a command about it is of use, as it will be gone.
		if err = cause; strings.Contains(cause.Hint, "`capsule ") {
			err = cause.WithHint("if the machine is short of memory, disk or CPU, free some and try again")
		}
	}
	if err != nil {
		return fmt.Errorf("a guest does not run: %w", err)
	}
	return nil
}

// runProbe takes a probe as far as a capsule's install goes before the guest must answer.
func runProbe(ctx context.Context, scratch home.Home, settings host.Settings) error {
	manifest, err := json.Marshal(images.Builtin[trialLayer].Manifest())
	if err != nil {
		return err
	}
	probe := image.MachineProbe
	if settings.Driver == "process" {
		probe = image.ProcessProbe
	}
	file, err := probe(manifest)
	if err != nil {
		return err
	}
	switch err := install(ctx, scratch, file); {
	case err == nil:
		return wire.Errorf(wire.Failed, "the host says that a probe serves a capsule")
	case strings.Contains(err.Error(), image.ProbeHalt):
		return nil
	default:
		return err
	}
}
