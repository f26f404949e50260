package wire

import (
	"context"

	"github.com/fxamacker/cbor/v2"
)

// Request is a frame that asks for one operation.
type Request struct {
	Seq  uint64          `cbor:"1,keyasint"`
	Op   string          `cbor:"2,keyasint"`
	Body cbor.RawMessage `cbor:"3,keyasint"`
}

// Response answers the Request of the same Seq. One with Seq 0 is an error
// about the connection, which then ends.
type Response struct {
	Seq   uint64          `cbor:"1,keyasint"`
	Body  cbor.RawMessage `cbor:"2,keyasint,omitempty"`
	Error *Error          `cbor:"3,keyasint,omitempty"`
}

// None is the body of an operation that takes or gives nothing.
type None struct{}

// Peer is the far end of a connection.
type Peer interface {
	// Do sends one request and returns the body of its response.
	Do(ctx context.Context, op string, body []byte) ([]byte, error)
}

// Op is the name of an operation, with the types of its two bodies.
type Op[In, Out any] string

// Do performs the operation at peer.
func (op Op[In, Out]) Do(ctx context.Context, peer Peer, in In) (Out, error) {
	body, err := peer.Do(ctx, string(op), Encode(in))
	if err != nil {
		var none Out
		return none, err
	}
	return Decode[Out](body)
}

// Handlers is the near end: a Peer that performs operations itself.
type Handlers map[string]func(ctx context.Context, body []byte) ([]byte, error)

// Handle adds the operation to handlers.
func (op Op[In, Out]) Handle(handlers Handlers, handle func(context.Context, In) (Out, error)) {
	handlers[string(op)] = func(ctx context.Context, body []byte) ([]byte, error) {
		in, err := Decode[In](body)
		if err != nil {
			return nil, err
		}
		out, err := handle(ctx, in)
		if err != nil {
			return nil, err
		}
		return Encode(out), nil
	}
}

// Do implements Peer.
func (h Handlers) Do(ctx context.Context, op string, body []byte) ([]byte, error) {
	handle, known := h[op]
	if !known {
		return nil, Errorf(Invalid, "unknown operation %.40q", op).WithHint("the other end may be of an older release")
	}
	return handle(ctx, body)
}
