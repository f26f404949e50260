package session

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"slices"

	"capsule.example/capsule/policies"
	"capsule.example/capsule/runtime/wire"
)

// maxOvertaken bounds the calls that may come between a call and its repeat, at an
// image that gives no marks. Past half of what it remembers the repeat could run anew.
const maxOvertaken = 2048

// Call is a call of a method.
type Call struct {
	Method string
	// Text holds arguments as typed on a command line, and JSON those that
	// ParseArgs gave. A name may be in one of them only.
	Text map[string]string
	JSON map[string]json.RawMessage
	// ID is made up if it is empty.
	ID string
	// Statements are presented beside those of the Config, for this call alone.
	Statements [][]byte
	// Repeat says that the call may have been made before under ID, after Since.
	Repeat bool
	Since  Mark
}

// Call makes a call happen at most once, and returns its result as JSON. If it
// cannot learn the outcome within Config.RetryFor, it fails with *UnknownError.
func (c *Conn) Call(ctx context.Context, call Call) ([]byte, error) {
	p := c.prepare(call, false)
	for retry := (backoff{conn: c}); !p.settled; {
		if s, err := c.connect(ctx); err != nil {
			p.err = err
		} else if p.send(ctx, s) {
			p.receive(ctx)
		}
		if !p.settled {
			if again, err := retry.after(ctx, p.err, p.pressing()); !again {
				p.giveUp(err)
			}
		}
	}
	return p.result, p.err
}

// pending is a call over all its attempts.
type pending struct {
	Call
	conn    *Conn
	inOrder bool
	// chosenID is set if the caller gave the id, which an earlier call may have had.
	chosenID bool

	// session and request are those of the attempt under way.
	session *Session
	request *request
	// changes is whether that attempt may change anything, and place is its
	// number among those that may.
	changes bool
	place   int64
	// encoded is what it sent. A repeat sends the same, whatever image has come since.
	encoded wire.Call
	// since is a mark from before every attempt that may have run.
	since wire.Mark

	// doubt is set once an attempt that may have changed something got no
	// answer. Only the capsule's verdict on a repeat clears it up: whatever else
	// goes wrong later, a hub may have arranged.
	doubt      bool
	doubtPlace int64
	// declined is set if the capsule said of the last attempt that it did not
	// happen, and may have gone on to the calls behind it.
	declined bool
	// judged is set once the capsule has given its verdict.
	judged bool
	// unanswered counts the attempts that were sent and lost.
	unanswered int

	settled bool
	result  []byte
	// err is the outcome once settled, and until then the last failure.
	err error
}

func (c *Conn) prepare(call Call, inOrder bool) *pending {
	err := call.check()
	p := &pending{Call: call, conn: c, inOrder: inOrder, chosenID: call.ID != "", doubt: call.Repeat, since: call.Since.at, settled: err != nil, err: err}
	if !p.chosenID {
		p.ID = wire.NewID().String()
	}
	if err == nil && call.Since != markOf(c.config.Capsule.ID, call.Since.at) {
		p.giveUp(errors.New("its mark is that of another capsule, which this one may have replaced"))
	}
	return p
}

// send begins an attempt. If it reports false, nothing was sent.
func (p *pending) send(ctx context.Context, s *Session) bool {
	err := p.compose(s)
	if err == nil {
		p.request, err = s.send(ctx, slices.Concat(s.config.Statements, p.Statements), string(wire.OpCall), wire.Encode(p.encoded))
	}
	if p.session, p.err = s, err; err == nil {
		return true
	}
	if s.retireAfter(err); !passing(err) {
		p.giveUp(err)
	}
	return false
}

// compose makes the message of an attempt on s.
func (p *pending) compose(s *Session) (err error) {
	method, known := s.Manifest().Method(p.Method)
	marks := s.Current()
	if p.changes = s.mayChange(method); p.changes {
		p.place = p.conn.changes.Add(1)
	}
	switch {
	case !known && (!marks || !p.doubt && !p.chosenID):
		// With an id that it may know, the capsule is asked: an upgrade can rename a method.
		return noMethod(p.Method, s.Manifest())
	case !marks && p.Repeat:
		return errNoMarks
	case !marks && p.doubt && p.place-p.doubtPlace > maxOvertaken:
		return errors.New("its answer was lost, and after so many other calls the capsule may have forgotten its id")
	}
	if !p.doubt {
		p.since = s.latestMark()
	}
	if !p.doubt || p.encoded.ID == "" {
		if p.encoded, err = p.encode(method); err != nil {
			return err
		}
	}
	call := &p.encoded
	if method.Signed {
		call.Signature = wire.Sign(s.config.Key, wire.Authorship{
			Capsule: s.identity.Capsule, Author: policies.KeyOf(s.config.Key), Method: call.Method, Args: call.Args, ID: call.ID,
		}).Signature
	}
	// A query in a sequence must not overtake a call that is refused for its mark.
	if call.InOrder = p.inOrder; marks && (p.changes || p.doubt || p.inOrder) {
		call.Since, call.Repeat = max(p.since, wire.Origin), p.doubt
	}
	return nil
}

// mayChange reports whether a call of method may change state or spend a budget.
func (s *Session) mayChange(method wire.Method) bool {
	owner := !s.identity.Aggregate && s.identity.Owner == policies.KeyOf(s.config.Key)
	return method.Kind != wire.KindQuery || !owner && !s.greeting.Unmetered
}

// receive ends the attempt under way.
func (p *pending) receive(ctx context.Context) {
	body, err := p.session.wait(ctx, p.request)
	_, lost := errors.AsType[*NoAnswerError](err)
	p.request, p.err, p.declined = nil, err, !lost && wire.CodeOf(err) == wire.Unavailable
	p.judged = !lost && !passing(err)
	if sentUnanswered(err) && ctx.Err() == nil {
		p.unanswered++
	}
	switch code := wire.CodeOf(err); {
	case err == nil:
		answer, err := wire.Decode[wire.Answer](body)
		p.session.noteMark(answer.Mark)
		if p.settled, p.result = true, answer.JSON; err != nil || !json.Valid(answer.JSON) {
			p.result, p.err = nil, p.unknown(errors.New("the capsule's answer is malformed"))
		}
	case sentUnanswered(err) && !p.changes:
		p.err = &harmlessError{err}
	case sentUnanswered(err):
		if !p.doubt {
			p.doubt, p.doubtPlace = true, p.place
		}
	case passing(err):
		p.session.retireAfter(err)
	case code == wire.Unknown:
		p.settled, p.err = true, p.unknown(err)
	case code == wire.NotFound, code == wire.Untrusted:
		// A capsule that is destroyed or lacks its state has not looked up the id.
		p.giveUp(err)
	case code == wire.Invalid && !p.session.has(p.Method):
		p.settled, p.err = true, noMethod(p.Method, p.session.Manifest())
	default:
		p.settled = true
	}
}

func (s *Session) has(method string) bool {
	_, known := s.Manifest().Method(method)
	return known
}

func (p *pending) unknown(cause error) error {
	return &UnknownError{ID: p.ID, Since: markOf(p.conn.config.Capsule.ID, p.since), Repeat: p.Repeat, Cause: cause}
}

// pressing reports whether to keep trying past errors that do not look passing.
func (p *pending) pressing() bool {
	code := wire.CodeOf(p.err)
	return p.doubt && code != wire.Untrusted && code != wire.NotFound
}

func (p *pending) giveUp(err error) {
	if p.unanswered > 1 && sentUnanswered(err) {
		err = fmt.Errorf("%w (on each of %d tries: if %.40s hangs or crashes the capsule, `capsule logs` says so)", err, p.unanswered, p.Method)
	}
	if p.settled, p.err = true, err; p.doubt {
		p.err = p.unknown(err)
	} else if said := wire.AsError(err); said.Code == wire.Failed {
		// Failed settles an earlier call with this id, so only the capsule may say it.
		p.err = wire.Errorf(wire.Unavailable, "%s", said.Message).WithHint("%s", said.Hint)
	}
}
