package remote

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"strings"
	"sync"
	"time"

	"golang.org/x/sync/semaphore"
)

// A Server answers one client, once.
type Server struct {
	// News, if set before Serve, gives at most a few KiB that go with each sign of life. It must not block.
	News func() []byte

	release  string
	handlers map[string]func(context.Context, *Call, json.RawMessage) (any, error)
	atEnd    []func()
	stream   *stream
	timeout  time.Duration
	lease    *lease
	replies  *semaphore.Weighted

	mu    sync.Mutex
	calls map[uint32]*Call
	held  int
}

// NewServer returns a server that knows no operation yet. release names this build to a client that cannot talk to it.
func NewServer(release string) *Server {
	return &Server{
		release: cmp.Or(strings.Join(strings.Fields(release), "_"), "unknown"), lease: newLease(), replies: semaphore.NewWeighted(maxHeld),
		handlers: map[string]func(context.Context, *Call, json.RawMessage) (any, error){}, calls: map[uint32]*Call{},
	}
}

// AtEnd has Serve run fn before it returns. Handlers may still be running then, with contexts that have ended.
func (s *Server) AtEnd(fn func()) { s.atEnd = append(s.atEnd, fn) }

// Timeout returns the client's disk_timeout. It is for handlers.
func (s *Server) Timeout() time.Duration { return s.timeout }

// greetWithin keeps a login that says nothing from staying for ever.
const greetWithin = 2 * time.Minute

// Serve returns nil when the client hangs up, and an error if that falls silent or breaks the protocol.
func (s *Server) Serve(in io.Reader, out io.Writer) error {
	s.stream = newStream(in)
	late := time.AfterFunc(greetWithin, func() { s.stream.end(errors.New("no greeting from a mounting host")) })
	go func() {
		_, err := fmt.Fprintf(out, serverGreeting, Protocol, s.release)
		if err == nil {
			s.timeout, err = awaitClient(s.stream.in)
		}
		late.Stop()
		if err != nil {
			s.stream.end(err)
			return
		}
		s.stream.start(s, out, s.timeout)
	}()
	<-s.stream.life.Done()
	for _, fn := range s.atEnd {
		fn()
	}
	if err := context.Cause(s.stream.life); !hungUp(err) {
		return err
	}
	return nil
}

// A Call is what a handler has beside its request.
type Call struct {
	Body  Body     // the request's, which the handler may keep or recycle
	Reply [][]byte // the body to answer with

	server *Server
	size   int
	ctx    context.Context
	giveUp context.CancelFunc
	after  []func()
}

// After runs fn once the reply's body is no longer needed. It must not block.
func (c *Call) After(fn func()) { c.after = append(c.after, fn) }

// Reserve waits until the session may spend so much more memory, which counts until the reply has gone. A handler calls it at most once.
func (c *Call) Reserve(bytes int) error {
	if bytes < 0 || bytes > MaxBody {
		return fmt.Errorf("a reply has at most %d bytes", MaxBody)
	}
	err := c.server.replies.Acquire(c.ctx, int64(bytes))
	if err == nil {
		c.After(func() { c.server.replies.Release(int64(bytes)) })
	}
	return err
}

// AwaitLease must come before any change. It returns nil only at a moment when the client cannot yet have taken this host for silent.
// So a request that a cut link or a stopped process has kept back is never carried out, and one on a slow link only waits.
func (c *Call) AwaitLease() error { return c.server.lease.await(c.ctx, c.server.timeout) }

func (s *Server) admit(id uint32, head, body int) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.calls[id] != nil || len(s.calls) == maxCalls || s.held+head+body > maxHeld {
		return violation("it asks for too much at once")
	}
	c := &Call{server: s, size: head + body}
	c.ctx, c.giveUp = context.WithCancel(s.stream.life)
	s.calls[id], s.held = c, s.held+c.size
	return nil
}

func (s *Server) call(id uint32) *Call {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.calls[id]
}

func (s *Server) deliver(id uint32, m message) {
	c := s.call(id)
	c.Body = m.body
	go func() {
		result, err := s.run(c, m.head)
		s.answer(id, c, result, err)
	}()
}

func (s *Server) run(c *Call, head []byte) (any, error) {
	var request requestHead[json.RawMessage]
	if err := json.Unmarshal(head, &request); err != nil {
		return nil, fmt.Errorf("the request is malformed: %w", err)
	}
	handler := s.handlers[request.Op]
	if handler == nil {
		return nil, fmt.Errorf("%.40q: %w", request.Op, ErrUnknownOp)
	}
	return handler(c.ctx, c, request.Args)
}

func (s *Server) answer(id uint32, c *Call, result any, failure error) {
	var head []byte
	if failure == nil {
		head, failure = json.Marshal(replyHead[any]{Result: result})
	}
	if failure == nil && (len(head) > maxHead || Body(c.Reply).Len() > MaxBody) {
		failure = errors.New("the reply would be too long")
	}
	if failure != nil {
		head, _ = json.Marshal(replyHead[any]{Err: Pack(failure)}) // two strings never fail
		c.Reply = nil
	}
	p := newParcel(id, head, c.Reply)
	p.sent = func() {
		c.giveUp()
		for _, fn := range c.after {
			fn()
		}
		s.mu.Lock()
		defer s.mu.Unlock()
		delete(s.calls, id)
		s.held -= c.size
	}
	s.stream.out.post(p)
}

func (s *Server) cancel(id uint32, partial bool) error {
	if c := s.call(id); partial {
		s.answer(id, c, nil, context.Canceled)
	} else if c != nil {
		c.giveUp()
	}
	return nil
}

func (s *Server) hear(clock uint64, _ []byte) { s.lease.renew(clock) }

func (s *Server) pulse() (clock uint64, news []byte) {
	if s.News != nil {
		news = s.News()
	}
	return s.lease.now(), news
}
