package apparmor

import (
	"cmp"
	"regexp"
	"slices"
	"strings"
)

// Denial is something that AppArmor kept a part of a host from doing.
type Denial struct{ Profile, Operation, Object, Reason string }

func (d Denial) String() string {
	text := strings.TrimSpace(d.Operation+" "+d.Object) + " in the profile " + d.Profile
	if d.Reason != "" {
		text += " (" + d.Reason + ")"
	}
	return text
}

// harmless is true where a private libvirtd could not run a program that it only
// looks at, such as dnsmasq or the emulator of another CPU.
func (d Denial) harmless() bool {
	return d.Operation == "exec" && d.Profile == "libvirtd" && !strings.HasSuffix(d.Object, "/qemu-system-x86_64")
}

var (
	auditField = regexp.MustCompile(`(\w+)=(?:"([^"]*)"|(\S+))`)
	// hostProfile matches the profiles of libvirt, its guests and swtpm.
	hostProfile = regexp.MustCompile(`libvirt|virtqemud|virt-aa-helper|swtpm`)
)

// parseDenials finds each denial once in the lines of the kernel's or auditd's log.
func parseDenials(log string) (denials []Denial) {
	for line := range strings.Lines(log) {
		fields := map[string]string{}
		for _, field := range auditField.FindAllStringSubmatch(line, -1) {
			fields[field[1]] = field[2] + field[3]
		}
		d := Denial{fields["profile"], fields["operation"], cmp.Or(fields["name"], fields["capname"], fields["family"], fields["peer"]), fields["info"]}
		if fields["apparmor"] == "DENIED" && hostProfile.MatchString(d.Profile) && !d.harmless() && !slices.Contains(denials, d) {
			denials = append(denials, d)
		}
	}
	return denials
}
