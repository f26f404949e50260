package wire

import "crypto/sha256"

// Declaration is what an owner tells her capsule, her data aside.
type Declaration struct {
	// Policy is her statements, with keys in place of names.
	Policy string `cbor:"1,keyasint"`
	// Egress lists the HOST:PORT addresses that the capsule may dial.
	Egress []string `cbor:"2,keyasint,omitempty"`
	// Expires is the Unix time at which the capsule erases itself, or 0.
	Expires    int64       `cbor:"3,keyasint,omitempty"`
	TimeSource *TimeSource `cbor:"4,keyasint,omitempty"`
	// AcceptProcess lets the capsule run on hosts without a hypervisor.
	AcceptProcess bool   `cbor:"5,keyasint,omitempty"`
	Crowd         *Crowd `cbor:"6,keyasint,omitempty"`
	// Inbox is the HPKE public key (MLKEM768-X25519) of answers for her alone.
	Inbox []byte `cbor:"7,keyasint,omitempty"`
}

// InboxInfo is the HPKE info of answers sealed to Declaration.Inbox, which use
// HKDF-SHA256 and AES-256-GCM.
const InboxInfo = "capsule v1 inbox"

// TimeSource is an HTTPS server whose Date header is the capsule's clock.
type TimeSource struct {
	// Address is HOST:PORT. It needs no entry in Egress.
	Address string `cbor:"1,keyasint"`
	// CA holds the PEM certificates that the server's must lead to.
	CA string `cbor:"2,keyasint"`
	// MaxDelayMillis bounds the time from question to answer.
	MaxDelayMillis int64 `cbor:"3,keyasint"`
}

// Crowd makes a capsule a member of a data crowd.
type Crowd struct {
	// Key is the secret that the members share.
	Key []byte `cbor:"1,keyasint"`
	// Minimum is the fewest members with which this one's data is released.
	Minimum int `cbor:"2,keyasint"`
}

// ID returns the crowd's public name, H(key).
func (c Crowd) ID() Digest { return sha256.Sum256(c.Key) }

// Settings is all that apply sends to a capsule.
type Settings struct {
	Declaration Declaration `cbor:"1,keyasint"`
	// Data is the owner's data, a JSON object. In an update or an upgrade, nil
	// keeps what the capsule has.
	Data []byte `cbor:"2,keyasint"`
}

const minCrowdKey = 16

// Check refuses settings past a limit or at odds with themselves.
func (s Settings) Check() error {
	d := s.Declaration
	switch size := len(Encode(d)); {
	case len(s.Data) > MaxData:
		return Errorf(Limit, "the data takes %d bytes, over the limit of %d", len(s.Data), MaxData)
	case size > maxDeclaration:
		return Errorf(Limit, "the policy and settings take %d bytes, over the limit of %d", size, maxDeclaration)
	case d.TimeSource != nil && d.TimeSource.MaxDelayMillis <= 0:
		return Errorf(Invalid, "a time source needs a positive max_delay")
	case d.Crowd == nil:
		return nil
	case len(d.Crowd.Key) < minCrowdKey:
		return Errorf(Invalid, "a crowd's key needs at least %d bytes", minCrowdKey).WithHint("make one with `openssl rand -hex 32`")
	case d.Crowd.Minimum < 2:
		return Errorf(Invalid, "a crowd's minimum is at least 2")
	case d.TimeSource != nil:
		return Errorf(Invalid, "a member of a crowd cannot name a time source, since an aggregate has one clock for all")
	}
	return nil
}
