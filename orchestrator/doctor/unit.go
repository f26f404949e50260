package doctor

import (
	"regexp"
	"slices"
	"strconv"
	"strings"
)

// service is the section [Service] of a unit that runs a host.
type service struct {
	program string
	// arguments follow `host run`, as the unit spells them.
	arguments string
	home      string
	// settings are the lines that give the host its environment and confine it.
	settings []string
}

var (
	hostCommand = regexp.MustCompile(`^(/\S+)\s+host\s+run(\s.*|)$`)
	homeSetting = regexp.MustCompile(`\bCAPSULE_HOME=([^\s"']+)`)
	// lifeCycle matches the settings that say when a service runs and what it is
	// connected to, in which a copy must not act like the original.
	lifeCycle = regexp.MustCompile(`^(Exec(Condition|Start|Stop|Reload)|Restart|Timeout|Watchdog|Standard|RuntimeMax|StartLimit|Type$|RemainAfterExit$|PIDFile$|BusName$|Sockets$|FailureAction$)`)
)

// parseService reads what `systemctl cat` prints: a unit and its drop-ins, in
// the syntax of systemd.syntax(7).
func parseService(text string) (s service) {
	var section, continued string
	for line := range strings.Lines(text) {
		if line = strings.TrimSpace(line); strings.HasPrefix(line, "#") || strings.HasPrefix(line, ";") {
			continue
		}
		if start, goesOn := strings.CutSuffix(line, `\`); goesOn {
			continued += start + " "
			continue
		}
		line, continued = strings.TrimSpace(continued+line), ""
		if strings.HasPrefix(line, "[") {
			section = line
		} else if name, value, isSetting := strings.Cut(line, "="); isSetting && section == "[Service]" {
			s.set(strings.TrimSpace(name), strings.TrimSpace(value))
		}
	}
	return s
}

func (s *service) set(name, value string) {
	if name == "ExecStart" {
		s.program, s.arguments = "", ""
		if command := hostCommand.FindStringSubmatch(value); command != nil {
			s.program, s.arguments = command[1], command[2]
		}
	}
	if home := homeSetting.FindStringSubmatch(value); name == "Environment" && home != nil {
		s.home = home[1]
	}
	if !lifeCycle.MatchString(name) {
		s.settings = append(s.settings, name+"="+value)
	}
}

// doctorUnit returns a unit that runs a doctor once, with the service's
// arguments and then flags, and writes its report to the file output.
func (s service) doctorUnit(flags []string, output string) string {
	// The dash keeps a doctor that exits with 1 from failing the unit.
	command := "-" + s.program + " doctor --json" + s.arguments
	for _, flag := range flags {
		command += " " + strings.NewReplacer("%", "%%", "$", "$$").Replace(strconv.Quote(flag))
	}
	return strings.Join(slices.Concat(
		[]string{"[Unit]", "Description=Trial of " + serviceName, "CollectMode=inactive-or-failed", "[Service]"},
		s.settings,
		[]string{
			"Type=oneshot", "ExecStart=" + command, "Environment=" + inServiceVariable + "=1",
			"StandardOutput=file:" + output, "StandardError=journal",
			// The service may be using such a folder.
			"RuntimeDirectoryPreserve=yes", "",
		},
	), "\n")
}
