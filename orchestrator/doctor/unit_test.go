package doctor

import (
	"os"
	"slices"
	"strings"
	"testing"
)

const dropIn = `
# /etc/systemd/system/capsule.service.d/override.conf
[Service]
ExecStartPre=/usr/local/bin/open-the-firewall
ExecStart=
ExecStart=/opt/capsule host run \
# a comment in mid-line
  --label "rack=a b"
Environment="CAPSULE_HOME=/srv/capsule"
ExecPaths = /usr /opt
; PrivateDevices=yes
ExecStopPost=/usr/local/bin/page-the-operator

[Unit]
OnFailure=page.service
`

func shippedUnit(t testing.TB) string {
	unit, err := os.ReadFile("../../packaging/capsule.service")
	if err != nil {
		t.Fatal(err)
	}
	return string(unit)
}

func TestTheTrialIsConfinedLikeTheService(t *testing.T) {
	s := parseService(shippedUnit(t))
	if s.program != "/usr/bin/capsule" || s.home != "/var/lib/capsule" {
		t.Fatalf("the service is %+v", s)
	}
	lines := strings.Split(s.doctorUnit([]string{"--libvirt", "qemu:///system?socket=/a b/$x%n\n"}, "/run/out"), "\n")
	for _, want := range []string{
		"NoNewPrivileges=yes", "ProtectSystem=full", "PrivateTmp=yes", "StateDirectory=capsule", "EnvironmentFile=-/etc/default/capsule",
		`ExecStart=-/usr/bin/capsule doctor --json $CAPSULE_HOST_FLAGS "--libvirt" "qemu:///system?socket=/a b/$$x%%n\n"`,
	} {
		if !slices.Contains(lines, want) {
			t.Errorf("the unit lacks %s:\n%q", want, lines)
		}
	}
}

func TestTheTrialFollowsDropInsButRunsNoneOfTheirCommands(t *testing.T) {
	s := parseService(shippedUnit(t) + dropIn)
	unit := s.doctorUnit(nil, "/run/out")
	if s.home != "/srv/capsule" || !strings.Contains(unit, "\nExecPaths=/usr /opt\n") ||
		!strings.Contains(unit, "\nExecStart=-/opt/capsule doctor --json  --label \"rack=a b\"\n") {
		t.Errorf("the home is %s, and the unit:\n%s", s.home, unit)
	}
	for _, unwanted := range []string{"firewall", "page", "Restart", "host run", "PrivateDevices", "WantedBy"} {
		if strings.Contains(unit, unwanted) {
			t.Errorf("the unit has %s:\n%s", unwanted, unit)
		}
	}
	if wrapped := parseService(shippedUnit(t) + "[Service]\nExecStart=\nExecStart=/usr/bin/wrapper capsule host run"); wrapped.program != "" {
		t.Errorf("a wrapper is taken for %s", wrapped.program)
	}
}

func FuzzUnit(f *testing.F) {
	f.Add(shippedUnit(f)+dropIn, "a\nExecStart=/b")
	f.Fuzz(func(t *testing.T, text, flag string) {
		if unit := parseService(text).doctorUnit([]string{flag}, "/run/out"); strings.Count(unit, "\nExecStart") != 1 {
			t.Errorf("the unit is\n%s", unit)
		}
	})
}
