package host

import (
	"cmp"
	"net"
	"regexp"
	"strconv"
	"strings"

	"capsule.example/capsule/internal/hubapi"
	"capsule.example/capsule/runtime/wire"
)

// Fleet is how a host joins others. The text "none" brings back a default.
type Fleet struct {
	// Etcd lists endpoints as HOST:PORT, http://HOST:PORT or https://HOST:PORT.
	// Without any, the host is in no fleet.
	Etcd []string `json:"etcd,omitzero"`
	// Prefix begins the fleet's keys in etcd. The default is /capsule.
	Prefix string `json:"prefix,omitempty"`
	// CA, Certificate and Key are absolute paths of PEM files, for TLS to etcd.
	CA          string `json:"ca,omitempty"`
	Certificate string `json:"certificate,omitempty"`
	Key         string `json:"key,omitempty"`
	// Advertise is the HOST:PORT that others dial. The default is Listen.
	Advertise string `json:"advertise,omitempty"`
	// Labels are each NAME=VALUE.
	Labels []string `json:"labels,omitzero"`
	// Capacity is how many capsules it takes, awake or asleep. The default is 10,000.
	Capacity int `json:"capacity,omitempty"`
}

func (f Fleet) over(old Fleet) Fleet {
	const reset = "none"
	return Fleet{
		Etcd: orList(f.Etcd, old.Etcd), Labels: orList(f.Labels, old.Labels), Capacity: cmp.Or(f.Capacity, old.Capacity),
		Prefix: orText(f.Prefix, old.Prefix, reset), Advertise: orText(f.Advertise, old.Advertise, reset),
		CA: orText(f.CA, old.CA, reset), Certificate: orText(f.Certificate, old.Certificate, reset), Key: orText(f.Key, old.Key, reset),
	}
}

var prefixForm = regexp.MustCompile(`^(/[\w.-]{1,63}){1,4}$`)

func (f Fleet) check(listen string) error {
	_, _, endpointsErr := f.endpoints()
	_, labelsErr := f.labels()
	switch advertised := cmp.Or(f.Advertise, listen); {
	case f.Capacity < 0:
		return wire.Errorf(wire.Invalid, "the capacity cannot be %d", f.Capacity)
	case f.Prefix != "" && !prefixForm.MatchString(f.Prefix):
		return wire.Errorf(wire.Invalid, "%.100q is not a prefix for etcd", f.Prefix).WithHint("write it like /capsule or /capsule/staging")
	case (f.Certificate == "") != (f.Key == ""):
		return wire.Errorf(wire.Invalid, "--etcd-cert and --etcd-key go together")
	case f.Advertise != "" && !dialable(f.Advertise), len(f.Etcd) > 0 && hubapi.IsWildcard(advertised):
		return wire.Errorf(wire.Invalid, "other hosts cannot dial %.100q", advertised).WithHint("give this host's address with --advertise HOST:PORT")
	}
	return cmp.Or(endpointsErr, labelsErr)
}

var hostForm = regexp.MustCompile(`^[\w.:-]{1,253}$`)

func dialable(address string) bool {
	name, digits, _ := net.SplitHostPort(address)
	port, err := strconv.ParseUint(digits, 10, 16)
	return err == nil && port != 0 && hostForm.MatchString(name) && !hubapi.IsWildcard(address)
}

// endpoints returns each as HOST:PORT, and whether they speak TLS.
func (f Fleet) endpoints() (addresses []string, secure bool, err error) {
	plain := false
	secure = f.CA != "" || f.Certificate != ""
	for _, endpoint := range f.Etcd {
		address, http := strings.CutPrefix(endpoint, "http://")
		address, https := strings.CutPrefix(address, "https://")
		if !dialable(address) {
			return nil, false, wire.Errorf(wire.Invalid, "%.100q is not an endpoint of etcd", endpoint).WithHint("write it like 10.0.0.1:2379 or https://etcd1:2379")
		}
		addresses, plain, secure = append(addresses, address), plain || http, secure || https
	}
	if plain && secure {
		return nil, false, wire.Errorf(wire.Invalid, "an endpoint of etcd is http://, and TLS is asked for too").WithHint("use https:// for all, or for none")
	}
	return addresses, secure, nil
}

func (f Fleet) labels() (hubapi.Labels, error) {
	labels := hubapi.Labels{}
	for _, label := range f.Labels {
		name, value, _ := strings.Cut(label, "=")
		if _, twice := labels[name]; twice {
			return nil, wire.Errorf(wire.Invalid, "the label %.80q is given twice", name)
		}
		labels[name] = value
	}
	return labels, labels.Check()
}
