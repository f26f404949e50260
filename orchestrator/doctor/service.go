package doctor

import (
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"

	"capsule.example/capsule/orchestrator/host"
	"capsule.example/capsule/runtime/wire"
)

const (
	serviceName = "capsule.service"
	// runtimeUnits exists only where systemd runs, and is emptied by a reboot.
	runtimeUnits = "/run/systemd/system"
	// inServiceVariable tells a doctor that it runs in a copy of the service.
	inServiceVariable = "CAPSULE_DOCTOR_IN_SERVICE"
)

func systemctl(ctx context.Context, args ...string) (string, error) {
	var stderr bytes.Buffer
	command := exec.CommandContext(ctx, "systemctl", args...)
	command.Stderr = &stderr
	output, err := command.Output()
	if err != nil {
		return "", fmt.Errorf("systemctl %s: %w: %s", args[0], err, bytes.TrimSpace(stderr.Bytes()))
	}
	return strings.TrimSpace(string(output)), nil
}

// findService returns the service, if there is one that runs this very program.
func findService(ctx context.Context) (service, bool) {
	if _, err := os.Stat(runtimeUnits); err != nil {
		return service{}, false
	}
	text, err := systemctl(ctx, "cat", serviceName)
	if err != nil {
		return service{}, false
	}
	s := parseService(text)
	theirs, theirErr := os.Stat(s.program)
	ours, ourErr := os.Stat("/proc/self/exe")
	return s, theirErr == nil && ourErr == nil && os.SameFile(theirs, ours)
}

// standsFor reports whether the service is the host that config means: it is
// that host, or root has none of its own.
func (s service) standsFor(config host.Config) bool {
	if os.Geteuid() != 0 || config.Name != host.DefaultName {
		return false
	}
	_, err := host.Lookup(config.Home, config.Name)
	return config.Home == filepath.Clean(s.home) || wire.CodeOf(err) == wire.NotFound
}

func (r *Report) checkService(ctx context.Context, s service, flags []string) {
	inside, err := s.runDoctor(ctx, flags)
	if err != nil {
		r.fail(err)
	}
	r.Findings, r.Booted, r.Service = append(r.Findings, inside.Findings...), inside.Booted, serviceName
	// The trial leaves out what only one host can have, such as its address and its TPM.
	state, _ := systemctl(ctx, "show", "--property=SubState", "--value", serviceName)
	if !r.failed() && (state == "failed" || strings.HasPrefix(state, "auto-restart")) {
		r.fail(wire.Errorf(wire.Failed, "a guest runs, but %s has failed", serviceName).
			WithHint("see why with `journalctl -u capsule`, fix that, and run `sudo systemctl restart capsule`"))
	}
}

// runDoctor has systemd run a doctor in place of the host, in a copy of the unit.
// Unlike systemd-run, that takes every setting as it is written, and needs no D-Bus.
func (s service) runDoctor(ctx context.Context, flags []string) (Report, error) {
	dir, err := os.MkdirTemp("/run", "capsule-doctor-")
	if err != nil {
		return Report{}, err
	}
	defer os.RemoveAll(dir)
	name, output := filepath.Base(dir)+".service", filepath.Join(dir, "output")
	unit := filepath.Join(runtimeUnits, name)
	if err := os.WriteFile(unit, []byte(s.doctorUnit(flags, output)), 0o644); err != nil {
		return Report{}, err
	}
	defer os.Remove(unit)
	_, startErr := systemctl(ctx, "start", name)
	if ctx.Err() != nil {
		_, _ = systemctl(context.WithoutCancel(ctx), "stop", name) // it may have ended by itself
	}
	var result struct {
		Report
		Error *wire.Error `json:"$error"`
	}
	printed, _ := os.ReadFile(output)
	if err := cmp.Or(startErr, json.Unmarshal(printed, &result)); err != nil {
		return Report{}, wire.Errorf(wire.Failed, "systemd cannot run %s with the settings of %s", s.program, serviceName).
			WithHint("see why with `journalctl -u %s`", name)
	}
	if result.Error != nil {
		return Report{}, wire.Errorf(result.Error.Code, "%s has wrong flags: %s", serviceName, result.Error.Message).
			WithHint("fix CAPSULE_HOST_FLAGS in /etc/default/capsule")
	}
	return result.Report, nil
}
