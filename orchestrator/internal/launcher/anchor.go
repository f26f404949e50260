//go:build linux

package launcher

import (
	"capsule.example/capsule/orchestrator/internal/swtpm"
	"capsule.example/capsule/runtime/wire"
)

func (b *boot) guard() swtpm.Guard {
	if anchor := b.launcher.config.Anchor; anchor != nil {
		return anchor.Guard(b.id, b.record.Measurement)
	}
	return nil
}

// forget keeps a copy of an instance that is being destroyed from coming back.
func (l *Launcher) forget(id wire.ID) {
	if l.config.Anchor == nil {
		return
	}
	// A hub must not fill the anchor with instances that never had a vTPM.
	if r, err := l.instances.load(id); wire.CodeOf(err) == wire.NotFound || err == nil && !r.Provisioned {
		return
	}
	if err := l.config.Anchor.Forget(id); err != nil {
		l.log.Error("could not record that an instance was destroyed", "instance", id, "cause", err)
	}
}
