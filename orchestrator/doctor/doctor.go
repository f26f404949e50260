// Package doctor finds out whether this machine can run a host, by running one.
//
// It is importable only so that cmd/capsule can use it, and may change in any
// release.
package doctor

import (
	"context"
	"os"
	"os/exec"
	"runtime"
	"slices"
	"strings"

	"capsule.example/capsule/internal/apparmor"
	"capsule.example/capsule/orchestrator"
	"capsule.example/capsule/orchestrator/host"
	"capsule.example/capsule/runtime/wire"
)

// Finding is something that this machine lacks for a host, or gives up.
type Finding struct {
	// Error's hint is the remedy, where there is one.
	*wire.Error
	// Required is false if the host runs all the same.
	Required bool `json:"required"`
}

// Report is what Check found.
type Report struct {
	Ready    bool      `json:"ready"`
	Findings []Finding `json:"findings"`
	// Booted is set if a guest ran.
	Booted bool `json:"booted"`
	// Service names the systemd unit, if that is the host that was tried.
	Service string `json:"service,omitempty"`
}

func (r *Report) fail(err error) { r.add(err, true) }
func (r *Report) note(err error) { r.add(err, false) }

func (r *Report) add(err error, required bool) {
	problem := wire.AsError(err)
	problem.Message = strings.TrimSpace(problem.Message) // some of libvirt's end with a line break
	r.Findings = append(r.Findings, Finding{problem, required})
}

func (r *Report) failed() bool {
	return slices.ContainsFunc(r.Findings, func(f Finding) bool { return f.Required })
}

// Check tries the host that config describes, or else the systemd service where
// that is the host meant. flags are config.Settings as they were typed.
func Check(ctx context.Context, o *orchestrator.Orchestrator, config host.Config, flags []string) Report {
	r := Report{Findings: []Finding{}}
	if os.Getenv(inServiceVariable) != "" {
		// The doctor that started this one does the rest.
		r.checkHost(ctx, o, config)
		return r
	}
	s, installed := findService(ctx)
	denials := apparmor.DenialsDuring(func() {
		if installed && s.standsFor(config) {
			o.Progress("doctor", "trying a host with the settings and confinement of "+serviceName)
			r.checkService(ctx, s, flags)
			return
		}
		r.checkHost(ctx, o, config)
		if installed {
			r.note(wire.Errorf(wire.Failed, "%s is another host, and was not tried", serviceName).
				WithHint("sudo CAPSULE_HOME=%s %s doctor", s.home, s.program))
		}
	})
	if r.Ready = !r.failed(); !r.Ready {
		r.explainConfinement(denials)
	}
	if _, err := exec.LookPath("go"); err != nil {
		r.note(wire.Errorf(wire.Failed, "Go is not installed, so only ready-made images can be used").WithHint("install Go 1.26 or later"))
	}
	return r
}

func (r *Report) checkHost(ctx context.Context, o *orchestrator.Orchestrator, config host.Config) {
	for _, found := range host.Check(config.Home, config.Name, config.Settings) {
		r.add(found.Problem, found.Required)
	}
	if !r.failed() && runtime.GOOS == "linux" {
		r.bootGuest(ctx, o, config)
	}
}

// explainConfinement adds what AppArmor or SELinux may have to do with a failure.
func (r *Report) explainConfinement(denials []apparmor.Denial) {
	const maxShown = 5
	var denied []string
	for _, d := range denials[:min(len(denials), maxShown)] {
		denied = append(denied, d.String())
	}
	install, lacksRules := apparmor.InstallCommand(), apparmor.Enabled() && !apparmor.System().Installed()
	switch {
	case len(denied) > 0 && lacksRules:
		r.fail(wire.Errorf(wire.Failed, "AppArmor lacks the rules for a host, and denied: %s", strings.Join(denied, "; ")).WithHint("%s", install))
	case len(denied) > 0:
		r.note(wire.Errorf(wire.Failed, "meanwhile AppArmor denied: %s", strings.Join(denied, "; ")).
			WithHint("load the rules again with `%s`; if that does not help, allow it in the profile's file in /etc/apparmor.d/local", install))
	case lacksRules:
		r.note(wire.Errorf(wire.Failed, "AppArmor lacks the rules for a host").WithHint("%s", install))
	}
	if enforcing, _ := os.ReadFile("/sys/fs/selinux/enforce"); string(enforcing) == "1" {
		r.note(wire.Errorf(wire.Failed, "SELinux is enforcing, and capsule has no policy for it").
			WithHint("see what it denied with `sudo ausearch -m avc -ts recent`"))
	}
}
