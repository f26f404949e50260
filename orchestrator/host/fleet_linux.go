package host

import (
	"cmp"
	"context"

	"capsule.example/capsule/internal/keyring"
	"capsule.example/capsule/internal/textfile"
	"capsule.example/capsule/orchestrator/internal/fleet"
	"capsule.example/capsule/orchestrator/internal/hub"
	"capsule.example/capsule/runtime/wire"
)

const (
	defaultPrefix   = "/capsule"
	defaultCapacity = 10_000
)

// fleetOrders signs for a hub what it will register. It returns nil outside a fleet.
func (s *site) fleetOrders(hubKey wire.Key) (*fleet.Config, error) {
	f := s.settings.Fleet
	if len(f.Etcd) == 0 {
		return nil, nil
	}
	endpoints, secure, endpointsErr := f.endpoints()
	labels, labelsErr := f.labels()
	operator, operatorErr := keyring.Open(s.home).Operator()
	if err := cmp.Or(endpointsErr, labelsErr, operatorErr); err != nil {
		return nil, err
	}
	config := &fleet.Config{Endpoints: endpoints, Operators: s.operators, Papers: fleet.Issue(s.machine, operator, fleet.Registration{
		Fleet: cmp.Or(f.Prefix, defaultPrefix), Hub: hubKey, Name: s.name, Address: cmp.Or(f.Advertise, s.settings.Listen),
		Labels: labels, Driver: s.driver, Capacity: cmp.Or(f.Capacity, defaultCapacity),
	})}
	if !secure {
		return config, nil
	}
	var errs [3]error
	config.TLS = &fleet.TLS{}
	config.TLS.CA, errs[0] = readPEM(f.CA)
	config.TLS.Certificate, errs[1] = readPEM(f.Certificate)
	config.TLS.Key, errs[2] = readPEM(f.Key)
	return config, cmp.Or(errs[:]...)
}

func readPEM(path string) ([]byte, error) {
	const maxPEM = 256 << 10
	if path == "" {
		return nil, nil
	}
	text, err := textfile.Read(path, maxPEM)
	if err == nil && len(text) == 0 {
		err = wire.Errorf(wire.Invalid, "%q is empty", path)
	}
	return text, err
}

// openInFleet opens a hub that joins the fleet of its orders, if they name one.
func openInFleet(orders hubOrders, config hub.Config) (*hub.Hub, error) {
	if orders.Fleet == nil {
		return hub.Open(config)
	}
	directory, err := fleet.New(*orders.Fleet, orders.Key, config.Logger)
	if err != nil {
		return nil, err
	}
	config.Directory = directory
	h, err := hub.Open(config)
	if err == nil {
		h.Go(func(ctx context.Context) { directory.Run(ctx, h) })
	}
	return h, err
}
