package wire

// The ports of the streams between a guest and its host.
const (
	// PortTPM is dialled by the guest, once. It ends in the launcher.
	PortTPM uint32 = 1
	// PortHub is dialled by the guest, for storage and egress. The launcher
	// passes these streams on to the hub.
	PortHub uint32 = 2
	// PortSession is where the guest listens for callers' TLS sessions.
	PortSession uint32 = 3
	// PortHost is where the guest listens for its hub's requests.
	PortHost uint32 = 4
	// PortConsole is dialled by a guest under Nanos, once, for its console.
	PortConsole uint32 = 5
)
