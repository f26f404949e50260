package server

import (
	"bufio"
	"encoding/binary"
	"net"
	"runtime"
	"sync"
	"time"

	"capsule.example/capsule/runtime/internal/base"
	"capsule.example/capsule/runtime/internal/direct"
	"capsule.example/capsule/runtime/wire"
)

const (
	frameHeaderSize = 4
	// batchTime is how long an answer may wait for those of later calls.
	batchTime = 2 * time.Millisecond
	// commitBatch is enough calls to make a commit's own cost small.
	commitBatch = 16
	// apartBytes is the weight of an answer that has a goroutine of its own.
	apartBytes = maxOwedBytes / maxProxyCalls
)

// outbox is the answers that a session is owed. One goroutine waits for their
// commits in order, so a call in flight costs little more than its bytes.
type outbox struct {
	owed  chan debt
	apart sync.WaitGroup

	mu                   sync.Mutex
	paid                 sync.Cond
	owedCount, owedBytes int

	writeMu sync.Mutex
	writer  *bufio.Writer
	// flushDue is set while a timer will flush the writer.
	flushDue bool
}

// debt is an answer to come. The zero debt only asks for a flush.
type debt struct {
	seq   uint64
	reply *base.Reply
	bytes int
}

// openOutbox returns what waits for every answer: a caller that has closed its
// half still gets them.
func (s *session) openOutbox(conn net.Conn) (drain func()) {
	s.writer, s.owed, s.paid.L = bufio.NewWriterSize(timedWriter{conn}, bufferSize), make(chan debt, maxOwed+1), &s.mu
	var payer sync.WaitGroup
	payer.Go(func() {
		for d := range s.owed {
			if d.reply != nil {
				if !d.reply.Settled() {
					s.flush()
					s.gather()
				}
				answer, err := d.reply.Wait()
				s.answer(d.seq, answer, err)
				s.account(-1, -d.bytes)
			}
			if len(s.owed) == 0 {
				s.flush()
			}
		}
	})
	return func() {
		close(s.owed)
		payer.Wait()
		s.apart.Wait()
		s.flush()
	}
}

// gather lets a pipeline that is still arriving join the next commit.
func (s *session) gather() {
	for count := 0; count < len(s.owed) && len(s.owed) < commitBatch; runtime.Gosched() {
		count = len(s.owed)
	}
}

func (s *session) account(count, bytes int) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.owedCount += count
	s.owedBytes += bytes
	s.paid.Signal()
}

func (s *session) awaitRoom() {
	s.mu.Lock()
	defer s.mu.Unlock()
	for s.owedCount >= maxOwed || s.owedBytes >= maxOwedBytes {
		s.paid.Wait()
	}
}

// owe answers a call once its commit is durable.
func (s *session) owe(seq uint64, reply base.Reply, requestSize int) {
	d := debt{seq, &reply, requestSize + reply.Size()}
	s.account(1, d.bytes)
	s.owed <- d
}

// oweApart has finish answer a call that others may overtake.
func (s *session) oweApart(finish func()) {
	s.account(1, apartBytes)
	s.apart.Go(func() {
		defer s.account(-1, -apartBytes)
		finish()
		s.flush()
	})
}

// flushSoon is for a reader that may hold a turn, and so must not wait for its
// caller to read.
func (s *session) flushSoon() {
	if len(s.owed) == 0 {
		s.owed <- debt{}
	}
}

func (s *session) answer(seq uint64, json []byte, err error) {
	if err != nil {
		s.send(wire.Response{Seq: seq, Error: wire.AsError(err)})
		return
	}
	if s.isStranger() {
		s.party.Store(s.all.partyOf(s.key, true))
	}
	s.write(direct.AnswerHead(seq, s.all.guest.Mark(), len(json)), json)
}

func (s *session) send(response wire.Response) {
	body := wire.Encode(response)
	s.write(binary.BigEndian.AppendUint32(nil, uint32(len(body))), body)
}

// write ends a session that cannot be written to, which its reader then sees.
func (s *session) write(head, rest []byte) {
	s.writeMu.Lock()
	defer s.writeMu.Unlock()
	_, _ = s.writer.Write(head) // the error stays
	if _, err := s.writer.Write(rest); err != nil {
		s.end()
	}
}

// flushLater keeps answers from waiting for a slow call that now begins.
func (s *session) flushLater() {
	s.writeMu.Lock()
	defer s.writeMu.Unlock()
	if s.writer.Buffered() > 0 && !s.flushDue {
		s.flushDue = true
		time.AfterFunc(batchTime, s.flush)
	}
}

func (s *session) flush() {
	s.writeMu.Lock()
	defer s.writeMu.Unlock()
	s.flushDue = false
	if s.writer.Flush() != nil {
		s.end()
	}
}

// timedWriter gives each write its own time.
type timedWriter struct{ conn net.Conn }

func (w timedWriter) Write(data []byte) (int, error) {
	_ = w.conn.SetWriteDeadline(time.Now().Add(ioTimeout))
	return w.conn.Write(data)
}
