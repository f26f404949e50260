package wire

// The operations by which a hub finds a frozen guest, on PortHost. Images of the
// first release have neither.
const (
	// OpPing is answered once no method is stuck. It keeps no time-out: only the
	// host can tell a guest that is stuck from one that gets no CPU.
	OpPing = Op[None, None]("ping")
	// OpAbandon answers the calls whose methods are stuck as Unknown, so that their
	// callers do not repeat them in the next guest.
	OpAbandon = Op[None, None]("abandon")
)
