package remote

import (
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sync/semaphore"
)

// A Pipe leads to a server. Closing it ends a blocked Read or Write.
type Pipe interface {
	io.ReadWriteCloser
}

// A diagnoser is a Pipe that can tell why it has ended.
type diagnoser interface {
	// diagnose returns nil if it knows nothing.
	diagnose() *LinkError
}

// A Session is the client's end of one connection. Once it has ended it is never used again. It is safe for concurrent use.
type Session struct {
	host   string
	stream *stream
	life   context.Context // ends after the stream's, with a *LinkError
	calls  *semaphore.Weighted
	held   *semaphore.Weighted
	clock  atomic.Uint64 // the server's, as last heard
	news   atomic.Pointer[[]byte]

	mu      sync.Mutex
	last    uint32
	pending map[uint32]*pendingCall
}

// A pendingCall counts against the session's limits until the server has answered, even if nobody waits for that.
type pendingCall struct {
	size, limit int
	reply       chan message
}

// Connect greets the server at the other end of a pipe, which the session then owns. host is for messages.
// ctx bounds the greeting; after that the session ends when the server has been silent for timeout.
func Connect(ctx context.Context, pipe Pipe, host string, timeout time.Duration) (*Session, error) {
	timeout = min(max(timeout.Truncate(time.Millisecond), time.Millisecond), maxTimeout)
	s := &Session{host: host, stream: newStream(pipe), calls: semaphore.NewWeighted(maxCalls), held: semaphore.NewWeighted(maxHeld), pending: map[uint32]*pendingCall{}}
	life, end := context.WithCancelCause(context.Background())
	s.life = life
	context.AfterFunc(s.stream.life, func() {
		end(s.explain(pipe, context.Cause(s.stream.life)))
		_ = pipe.Close() // what was answered does not depend on it
	})
	greeted := make(chan struct{})
	go func() {
		if err := greet(s.stream, pipe, timeout); err != nil {
			s.stream.end(err)
			return
		}
		s.stream.start(s, pipe, timeout)
		close(greeted)
	}()
	select {
	case <-greeted:
		return s, nil
	case <-ctx.Done():
		s.stream.end(context.Cause(ctx))
	case <-life.Done():
	}
	<-life.Done()
	return nil, s.Err()
}

// greet listens first, so that a login which is not crfs serve is sent nothing.
func greet(s *stream, out io.Writer, timeout time.Duration) error {
	if err := awaitServer(s.in); err != nil {
		return err
	}
	_, err := fmt.Fprintf(out, clientGreeting, Protocol, timeout.Milliseconds())
	return err
}

func (s *Session) explain(pipe Pipe, cause error) *LinkError {
	if !hungUp(cause) {
		refused := errors.As(cause, new(versionError)) || errors.As(cause, new(violation)) || errors.Is(cause, errChatter)
		return &LinkError{s.host + ": " + cause.Error(), refused}
	}
	if d, ok := pipe.(diagnoser); ok {
		if why := d.diagnose(); why != nil {
			return why
		}
	}
	return &LinkError{Text: s.host + ": the connection has ended"}
}

// Context ends with the session.
func (s *Session) Context() context.Context { return s.life }

// Err returns nil, or the *LinkError that has ended the session.
func (s *Session) Err() error { return context.Cause(s.life) }

// Close ends the session.
func (s *Session) Close() { s.stream.end(errors.New("the connection was closed")) }

// Reject ends the session because a reply makes no sense, and returns its Err.
func (s *Session) Reject(why string) error {
	s.stream.end(violation(why))
	<-s.life.Done()
	return s.Err()
}

// Silence returns how long nothing at all has come. A server that is there sends something twice a second.
func (s *Session) Silence() time.Duration { return s.stream.since(&s.stream.heard) }

// Lull returns how long no bulk data has moved in either direction, behind which a call might be waiting.
func (s *Session) Lull() time.Duration { return s.stream.since(&s.stream.moved) }

// News returns what the Server's News last gave. It must not be changed.
func (s *Session) News() []byte {
	if news := s.news.Load(); news != nil {
		return *news
	}
	return nil
}

func (s *Session) exchange(ctx context.Context, head []byte, body [][]byte, limit int) (message, error) {
	p := newParcel(0, head, body)
	if p.head > maxHead || p.body > MaxBody {
		return message{}, fmt.Errorf("a request of %d bytes is too long for another host", p.left)
	}
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	defer context.AfterFunc(s.life, func() { cancel(s.Err()) })()
	call := &pendingCall{size: p.left, limit: limit, reply: make(chan message, 1)}
	if s.enter(ctx, call, p) != nil {
		return message{}, context.Cause(ctx)
	}
	s.stream.out.post(p)
	select {
	case m := <-call.reply:
		if !s.stream.out.whollySent(p) {
			s.stream.out.withdraw(p)
			return message{}, s.Reject("it answers a request that it has not heard")
		}
		return m, nil
	case <-ctx.Done():
		if !s.stream.out.withdraw(p) {
			s.leave(p.id)
		}
		return message{}, context.Cause(ctx)
	}
}

// enter waits until the limits allow the call, and numbers its parcel.
func (s *Session) enter(ctx context.Context, call *pendingCall, p *parcel) error {
	if err := s.calls.Acquire(ctx, 1); err != nil {
		return err
	}
	if err := s.held.Acquire(ctx, int64(call.size)); err != nil {
		s.calls.Release(1)
		return err
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.last++
	for s.pending[s.last] != nil {
		s.last++
	}
	p.id, s.pending[s.last] = s.last, call
	return nil
}

func (s *Session) leave(id uint32) *pendingCall {
	s.mu.Lock()
	defer s.mu.Unlock()
	call := s.pending[id]
	if call != nil {
		delete(s.pending, id)
		s.held.Release(int64(call.size))
		s.calls.Release(1)
	}
	return call
}

func (s *Session) admit(id uint32, _, body int) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if call := s.pending[id]; call == nil || body > call.limit {
		return violation("it sends what was not asked for")
	}
	if len(s.stream.partial) >= lanes {
		return violation("it begins too many replies at once")
	}
	return nil
}

func (s *Session) deliver(id uint32, m message) {
	if call := s.leave(id); call != nil {
		call.reply <- m
	}
}

func (*Session) cancel(uint32, bool) error { return violation("it cancels a call") }

func (s *Session) hear(clock uint64, news []byte) {
	s.news.Store(new(slices.Clone(news)))
	if s.clock.Swap(clock) == 0 {
		s.stream.out.beat() // the server changes nothing until it has its first lease
	}
}

func (s *Session) pulse() (uint64, []byte) { return s.clock.Load(), nil }
