package remote

import (
	"bufio"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"sync/atomic"
	"syscall"
	"time"
)

// After the greetings, both directions are frames. Numbers are big-endian.
//
//	frame:  kind(1) call(4) length(4) payload
//	begin:  head's length(4) body's length(4) the first bytes of the two
//	more:   the next bytes
//	cancel: nothing
//	beat:   the server's clock(8) bytes of messages received(8) news
const (
	frameBegin = iota + 1
	frameMore
	frameCancel
	frameBeat
)

const (
	frameHeader = 9
	beginHeader = 8
	beatHeader  = 16
	maxPayload  = 32 << 10
	// A quarter of the least window, so that a sender which waits has always earned a beat.
	beatAfter = leastWindow / 4
)

// A violation is what no crfs sends.
type violation string

func (v violation) Error() string { return "it breaks the protocol: " + string(v) }

// A message is a request or a reply.
type message struct {
	head []byte
	body Body
}

// A role is what differs between client and server. All but pulse is called by the one goroutine that reads, and must not block.
type role interface {
	// admit is asked before any memory is spent on a message.
	admit(id uint32, head, body int) error
	deliver(id uint32, m message)
	// cancel says whether the call's message had yet to arrive whole.
	cancel(id uint32, partial bool) error
	hear(clock uint64, news []byte)
	pulse() (clock uint64, news []byte)
}

// A stream carries messages both ways over a pipe, and ends when the other side has been silent for its timeout.
type stream struct {
	life context.Context
	end  context.CancelCauseFunc
	in   *bufio.Reader
	out  *outbox

	born     time.Time
	heard    atomic.Int64  // when the last byte came, since born
	moved    atomic.Int64  // likewise, when a part of a long message last came or was acknowledged
	received atomic.Uint64 // bytes of messages

	partial map[uint32]*arrival // the reader's
}

func newStream(in io.Reader) *stream {
	s := &stream{out: newOutbox(), born: time.Now(), partial: map[uint32]*arrival{}}
	s.life, s.end = context.WithCancelCause(context.Background())
	s.in = bufio.NewReaderSize(listener{in, s}, 2*maxPayload)
	return s
}

// A listener takes any byte for a sign of life, since a slow link takes long over a whole frame.
type listener struct {
	io.Reader
	stream *stream
}

func (l listener) Read(buf []byte) (int, error) {
	n, err := l.Reader.Read(buf)
	if n > 0 {
		l.stream.mark(&l.stream.heard)
	}
	return n, err
}

func (s *stream) mark(moment *atomic.Int64) { moment.Store(int64(time.Since(s.born))) }

func (s *stream) since(moment *atomic.Int64) time.Duration {
	return time.Since(s.born) - time.Duration(moment.Load())
}

// start returns at once. Reading and writing may stay blocked after the end, until the pipe is closed.
func (s *stream) start(r role, out io.Writer, timeout time.Duration) {
	go func() { s.end(s.read(r)) }()
	go func() { s.end(s.write(r, out)) }()
	go func() { s.end(s.watch(timeout)) }()
}

func (s *stream) watch(timeout time.Duration) error {
	every := min(timeout/8, 500*time.Millisecond)
	for {
		left := timeout - s.since(&s.heard)
		if left <= 0 {
			return fmt.Errorf("no answer in %v", timeout)
		}
		s.out.beat()
		select {
		case <-time.After(min(every, left)):
		case <-s.life.Done():
			return nil
		}
	}
}

func (s *stream) write(r role, out io.Writer) error {
	var buf []byte
	for s.life.Err() == nil {
		buf = buf[:0]
		if s.out.beatDue.Swap(false) {
			clock, news := r.pulse()
			buf = appendHeader(buf, frameBeat, 0, beatHeader+len(news))
			buf = binary.BigEndian.AppendUint64(binary.BigEndian.AppendUint64(buf, clock), s.received.Load())
			buf = append(buf, news...)
		}
		buf = s.out.fill(buf)
		if len(buf) > 0 {
			if _, err := out.Write(buf); err != nil {
				return err
			}
			continue
		}
		select {
		case <-s.out.wake:
		case <-s.life.Done():
		}
	}
	return nil
}

func appendHeader(buf []byte, kind byte, id uint32, length int) []byte {
	return binary.BigEndian.AppendUint32(binary.BigEndian.AppendUint32(append(buf, kind), id), uint32(length))
}

func (s *stream) read(r role) error {
	var header [frameHeader]byte
	var told uint64
	for s.life.Err() == nil {
		if _, err := io.ReadFull(s.in, header[:]); err != nil {
			return err
		}
		length := binary.BigEndian.Uint32(header[5:])
		if length > beginHeader+maxPayload {
			return violation("a frame is too long")
		}
		payload, err := s.in.Peek(int(length))
		if err == nil {
			err = s.take(r, header[0], binary.BigEndian.Uint32(header[1:]), payload)
		}
		if err != nil {
			return err
		}
		_, _ = s.in.Discard(len(payload)) // they are buffered
		if received := s.received.Load(); received-told >= beatAfter {
			told = received
			s.out.beat()
		}
	}
	return nil
}

func (s *stream) take(r role, kind byte, id uint32, payload []byte) error {
	a := s.partial[id]
	switch {
	case kind == frameBegin && a == nil && len(payload) >= beginHeader:
		head, body := binary.BigEndian.Uint32(payload), binary.BigEndian.Uint32(payload[4:])
		if head > maxHead || body > MaxBody {
			return violation("a message is too long")
		}
		if err := r.admit(id, int(head), int(body)); err != nil {
			return err
		}
		return s.extend(r, id, &arrival{headLeft: int(head), bodyLeft: int(body)}, payload[beginHeader:])
	case kind == frameMore && a != nil:
		s.mark(&s.moved)
		return s.extend(r, id, a, payload)
	case kind == frameCancel:
		delete(s.partial, id)
		return r.cancel(id, a != nil)
	case kind == frameBeat && len(payload) >= beatHeader:
		if s.out.acknowledge(binary.BigEndian.Uint64(payload[8:])) {
			s.mark(&s.moved)
		}
		r.hear(binary.BigEndian.Uint64(payload), payload[beatHeader:])
		return nil
	}
	return violation("a frame is out of place")
}

func (s *stream) extend(r role, id uint32, a *arrival, data []byte) error {
	if len(data) > a.headLeft+a.bodyLeft {
		return violation("a message runs past its end")
	}
	s.received.Add(uint64(len(data)))
	a.add(data)
	if a.headLeft+a.bodyLeft > 0 {
		s.partial[id] = a
		return nil
	}
	delete(s.partial, id)
	r.deliver(id, a.message)
	return nil
}

// An arrival takes memory as its bytes come, and not on the sender's word.
type arrival struct {
	message
	headLeft, bodyLeft int
	free               []byte // of the last block
}

func (a *arrival) add(data []byte) {
	n := min(a.headLeft, len(data))
	a.head, a.headLeft = append(a.head, data[:n]...), a.headLeft-n
	for data = data[n:]; len(data) > 0; data = data[n:] {
		if len(a.free) == 0 {
			a.free = newBlock(min(a.bodyLeft, blockSize))
			a.body = append(a.body, a.free)
		}
		n = copy(a.free, data)
		a.free, a.bodyLeft = a.free[n:], a.bodyLeft-n
	}
}

// hungUp reports the end of the pipe, as against a fault in what came through it.
func hungUp(err error) bool {
	return errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) || errors.Is(err, io.ErrClosedPipe) || errors.Is(err, syscall.EPIPE)
}
