//go:build linux

package launcher

import (
	"capsule.example/capsule/orchestrator/internal/hypervisor"
	"capsule.example/capsule/runtime/wire"
)

func (l *Launcher) openProcesses() error {
	driver, err := hypervisor.OpenProcesses(l.config.GuestUser)
	if err != nil {
		return err
	}
	if weakness := driver.Weakness(); weakness != nil {
		l.log.Warn("the sandbox is weaker on this machine", "cause", weakness)
	}
	l.driver = driver
	return nil
}

// checkProcesses is Check for a host that needs neither libvirt nor QEMU.
func checkProcesses(config Config) (findings []Finding) {
	if _, err := swtpmProgram.Find(); err != nil {
		findings = append(findings, Finding{Problem: wire.AsError(err), Required: true})
	}
	driver, err := hypervisor.OpenProcesses(config.GuestUser)
	if err != nil {
		return append(findings, Finding{Problem: wire.AsError(err), Required: true})
	}
	defer driver.Close()
	if weakness := driver.Weakness(); weakness != nil {
		findings = append(findings, Finding{Problem: wire.AsError(weakness)})
	}
	return findings
}
