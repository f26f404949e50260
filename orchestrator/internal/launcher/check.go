//go:build linux

package launcher

import (
	"capsule.example/capsule/internal/distro"
	"capsule.example/capsule/orchestrator/internal/hypervisor"
	"capsule.example/capsule/runtime/wire"
)

var swtpmProgram = hypervisor.Program{Name: "swtpm", Software: distro.Swtpm}

// Finding is something that the machine lacks.
type Finding struct {
	// Problem's hint is the command that mends it, where there is one.
	Problem *wire.Error
	// Required is false if guests run all the same.
	Required bool
}

// Check lists what this machine lacks for a launcher with the LibvirtURI and
// GuestUser of config. It starts no guest.
func Check(config Config) (findings []Finding) {
	if config.Processes {
		return checkProcesses(config)
	}
	lacks := hypervisor.CheckLibvirt(config.LibvirtURI, config.GuestUser)
	if _, err := swtpmProgram.Find(); err != nil {
		lacks = append(lacks, err)
	}
	for _, err := range lacks {
		findings = append(findings, Finding{Problem: wire.AsError(err), Required: true})
	}
	if err := hypervisor.CheckKVM(); err != nil && !hypervisor.IsXen(config.LibvirtURI) {
		findings = append(findings, Finding{Problem: wire.AsError(err)})
	}
	return findings
}
