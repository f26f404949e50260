package host

import (
	"cmp"
	"errors"
	"io/fs"
	"net"
	"net/netip"
	"strconv"

	"capsule.example/capsule/runtime/wire"
)

// Settings is what an operator chooses. A zero field keeps what is remembered,
// and a list that is empty but not nil clears it.
type Settings struct {
	// Listen is HOST:PORT. The default is a free loopback port, kept once chosen.
	Listen string `json:"listen,omitempty"`
	// Metrics is the HOST:PORT of /metrics and /healthz, or "off".
	Metrics string `json:"metrics,omitempty"`
	// Vsock is the vsock port on which this machine's virtual machines may call, or "off".
	Vsock string `json:"vsock,omitempty"`
	// Driver is "libvirt", the default, or "process".
	Driver string `json:"driver,omitempty"`
	// LibvirtURI names an existing libvirtd, or is "private" for the default.
	LibvirtURI string `json:"libvirt_uri,omitempty"`
	// TPM is the absolute path of the TPM that holds the machine key, and TPMPCRs
	// lists in order the PCRs that it is bound to. Only a new host can take them up.
	TPM     string `json:"tpm,omitempty"`
	TPMPCRs []int  `json:"tpm_pcrs,omitempty"`
	// HubUser is the user, by name or number, whom root runs the hub as.
	HubUser string `json:"hub_user,omitempty"`
	// AllowEgress lists, in CIDR form, addresses that are not public and may be dialled.
	AllowEgress []string `json:"allow_egress"`
	// Operators may do all that the home's operator key may.
	Operators []wire.Key `json:"operators"`
	// Installers may install capsules, as the home's own keys may.
	Installers []Installer `json:"installers"`
	// ImageSigners, unless empty, lists the keys of which one must have signed an image.
	ImageSigners []wire.Key `json:"image_signers"`
	Limits       Limits     `json:"limits"`
	Fleet        Fleet      `json:"fleet,omitzero"`
}

const processDriver = "process"

// Installer is a key that may install.
type Installer struct {
	Key wire.Key `json:"key"`
	// Capsules is its quota. The default is 100.
	Capsules int `json:"capsules,omitempty"`
}

// Limits bound what a host spends on its capsules.
type Limits struct {
	// MemoryMiB is for all running guests. The default is half of the machine's.
	MemoryMiB int `json:"memory_mib,omitempty"`
	// GuestMiB is for one guest. The default is 1024.
	GuestMiB int `json:"guest_mib,omitempty"`
	// DiskMiB is for one capsule's sealed state. The default is 256.
	DiskMiB int `json:"disk_mib,omitempty"`
	// IdleSeconds is how long a guest runs without an allowed call. The default is 300.
	IdleSeconds int `json:"idle_seconds,omitempty"`
	// WatchdogSeconds is how long a process that owes an answer may sleep before it
	// counts as frozen. The default is 10.
	WatchdogSeconds int `json:"watchdog_seconds,omitempty"`
	// Pool is the number of blank guests kept for each recently used image. The default is 1.
	Pool *int `json:"pool,omitempty"`
}

func (f folder) settings() (Settings, error) {
	settings, err := readFile[Settings](f.path(settingsFile))
	if errors.Is(err, fs.ErrNotExist) {
		err = nil
	}
	return settings, err
}

func orList[T any](given, remembered []T) []T {
	if given != nil {
		return given
	}
	return remembered
}

// orText is cmp.Or, with a word that brings back the default.
func orText(given, remembered, reset string) string {
	if given == reset {
		return ""
	}
	return cmp.Or(given, remembered)
}

// over fills in from old what s leaves out.
func (s Settings) over(old Settings) Settings {
	return Settings{
		Listen:       cmp.Or(s.Listen, old.Listen),
		Metrics:      orText(s.Metrics, old.Metrics, "off"),
		Vsock:        orText(s.Vsock, old.Vsock, "off"),
		Driver:       orText(s.Driver, old.Driver, "libvirt"),
		LibvirtURI:   orText(s.LibvirtURI, old.LibvirtURI, "private"),
		TPM:          cmp.Or(s.TPM, old.TPM),
		TPMPCRs:      orList(s.TPMPCRs, old.TPMPCRs),
		HubUser:      cmp.Or(s.HubUser, old.HubUser),
		AllowEgress:  orList(s.AllowEgress, old.AllowEgress),
		Operators:    orList(s.Operators, old.Operators),
		Installers:   orList(s.Installers, old.Installers),
		ImageSigners: orList(s.ImageSigners, old.ImageSigners),
		Fleet:        s.Fleet.over(old.Fleet),
		Limits: Limits{
			MemoryMiB:       cmp.Or(s.Limits.MemoryMiB, old.Limits.MemoryMiB),
			GuestMiB:        cmp.Or(s.Limits.GuestMiB, old.Limits.GuestMiB),
			DiskMiB:         cmp.Or(s.Limits.DiskMiB, old.Limits.DiskMiB),
			IdleSeconds:     cmp.Or(s.Limits.IdleSeconds, old.Limits.IdleSeconds),
			WatchdogSeconds: cmp.Or(s.Limits.WatchdogSeconds, old.Limits.WatchdogSeconds),
			Pool:            cmp.Or(s.Limits.Pool, old.Limits.Pool),
		},
	}
}

// merged returns the checked settings that a start with given would use.
func (f folder) merged(given Settings) (Settings, error) {
	remembered, err := f.settings()
	if err != nil {
		return Settings{}, err
	}
	s := given.over(remembered)
	return s, s.check()
}

func (s Settings) check() error {
	const largest = 1 << 30
	if s.Driver != "" && s.Driver != processDriver {
		return wire.Errorf(wire.Invalid, "this release has no driver %q", s.Driver).WithHint("use libvirt or process")
	}
	for _, address := range []string{s.Listen, s.Metrics} {
		_, port, _ := net.SplitHostPort(address)
		if _, err := strconv.ParseUint(port, 10, 16); err != nil && address != "" {
			return wire.Errorf(wire.Invalid, "%q is not an address to listen on", address).WithHint("write it as HOST:PORT, such as 127.0.0.1:7400")
		}
	}
	if _, err := s.vsockPort(); err != nil {
		return err
	}
	numbers := []int{s.Limits.MemoryMiB, s.Limits.GuestMiB, s.Limits.DiskMiB, s.Limits.IdleSeconds, s.Limits.WatchdogSeconds, *cmp.Or(s.Limits.Pool, new(0))}
	for _, installer := range s.Installers {
		numbers = append(numbers, installer.Capsules)
	}
	for _, number := range numbers {
		if number < 0 || number > largest {
			return wire.Errorf(wire.Invalid, "a limit or quota is between 0 and %d, not %d", largest, number)
		}
	}
	_, err := s.allowed()
	return cmp.Or(err, s.Fleet.check(s.Listen))
}

// vsockPort is 0 unless the host listens on one.
func (s Settings) vsockPort() (uint32, error) {
	port, err := strconv.ParseUint(s.Vsock, 10, 31)
	if s.Vsock != "" && (err != nil || port == 0) {
		return 0, wire.Errorf(wire.Invalid, "%q is not a vsock port", s.Vsock).WithHint("give a number such as 7400, or off")
	}
	return uint32(port), nil
}

// allowed includes loopback for a host that no other machine, real or virtual, can reach.
func (s Settings) allowed() (ranges []netip.Prefix, err error) {
	for _, text := range s.AllowEgress {
		prefix, err := netip.ParsePrefix(text)
		if ip, ipErr := netip.ParseAddr(text); ipErr == nil {
			prefix, err = ip.Prefix(ip.BitLen())
		}
		if err != nil {
			return nil, wire.Errorf(wire.Invalid, "%q is not a range of addresses", text).WithHint("write it like 10.0.0.0/8")
		}
		ranges = append(ranges, prefix)
	}
	if listen, err := netip.ParseAddrPort(s.Listen); err == nil && listen.Addr().IsLoopback() && s.Vsock == "" {
		ranges = append(ranges, netip.MustParsePrefix("127.0.0.0/8"), netip.MustParsePrefix("::1/128"))
	}
	return ranges, nil
}

// reachable turns an address that is listened on into one that can be dialled.
func reachable(listen string) string {
	if address, err := netip.ParseAddrPort(listen); err == nil && address.Addr().IsUnspecified() {
		return net.JoinHostPort("127.0.0.1", strconv.Itoa(int(address.Port())))
	}
	return listen
}
