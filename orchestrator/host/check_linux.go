package host

import (
	"os"

	"capsule.example/capsule/orchestrator/internal/launcher"
	"capsule.example/capsule/runtime/wire"
)

// Check lists what this machine lacks for a host, or gives up. It starts nothing.
func Check(homeDir, name string, given Settings) (findings []Finding) {
	f, err := folderOf(homeDir, name)
	var settings Settings
	if err == nil {
		settings, err = f.merged(given)
	}
	if err == nil {
		_, err = f.hubAccount(settings.HubUser)
	}
	if err != nil {
		findings = append(findings, Finding{Problem: wire.AsError(err), Required: true})
	}
	for _, finding := range launcher.Check(launcher.Config{LibvirtURI: settings.LibvirtURI, Processes: settings.Driver == processDriver}) {
		findings = append(findings, Finding(finding))
	}
	if os.Geteuid() != 0 {
		findings = append(findings, Finding{Problem: wire.Errorf(wire.Failed,
			"as one ordinary user the hub is not kept apart: whoever breaks into it can read vTPM state, guest memory and the machine key, and reach libvirt").
			WithHint("start a host that faces a network as root, which runs the hub and the guests as two other users")})
	}
	return findings
}
