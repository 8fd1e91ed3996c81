package remote

import (
	"context"
	"fmt"
	"sync"
	"time"

	"crfs/internal/location"
	"crfs/internal/s3"
)

// A Dial starts a server for an origin, and returns the pipe to it without waiting for the host.
type Dial func(location.Origin) (Pipe, error)

const (
	leastLogin = 30 * time.Second // for a login to succeed, which is slow on a small host however short the timeout
	linger     = 10 * time.Second // how long a session that nobody uses waits for the next user
	retryAfter = time.Second      // how long a failure stands for further tries
	briefWait  = 2 * time.Second  // for a host that kept its last caller waiting in vain
)

// Hosts keeps one session for each origin, however many members lie there. It is safe for concurrent use.
type Hosts struct {
	// Buckets is the way to s3:// locations, or nil. It is set before the Hosts are shared.
	Buckets *s3.Client

	dial    Dial
	timeout time.Duration

	mu     sync.Mutex
	logins map[location.Origin]*login
}

// NewHosts returns Hosts whose sessions end after timeout of silence.
func NewHosts(dial Dial, timeout time.Duration) *Hosts {
	return &Hosts{dial: dial, timeout: timeout, logins: map[location.Origin]*login{}}
}

// A login is one try to reach an origin.
type login struct {
	done    chan struct{} // the next three are set before it is closed
	session *Session
	err     error
	ended   time.Time

	began  time.Time
	silent bool // the login before it took long, and failed
	users  int  // guarded by the Hosts' mu, as is idle
	idle   *time.Timer
}

// over reports a login that the next caller should not join.
func (l *login) over() bool {
	select {
	case <-l.done:
		return l.err != nil && time.Since(l.ended) > retryAfter || l.err == nil && l.session.stream.life.Err() != nil
	default:
		return false
	}
}

// Timeout returns the silence after which a session ends.
func (h *Hosts) Timeout() time.Duration { return h.timeout }

// Session returns the session with an origin, and logs in if there is none. It stays open until release is called, or it fails.
// A host that does not answer costs the timeout once; later callers wait only briefly, while a login goes on behind them.
func (h *Hosts) Session(origin location.Origin) (s *Session, release func(), err error) {
	if origin.Host() == location.Former.Name {
		return nil, nil, &LinkError{"it is on the host that mounted the pool before; list it in the config under that host's name", true}
	}
	l := h.join(origin)
	release = sync.OnceFunc(func() { h.leave(origin, l) })
	wait := h.timeout
	if l.silent {
		wait = min(wait, briefWait)
	}
	select {
	case <-l.done:
		err = l.err
	case <-time.After(max(time.Until(l.began.Add(wait)), briefWait/8)):
		err = &LinkError{Text: origin.Host() + " does not answer; is it on, and on the network?"}
	}
	if err != nil {
		release()
		return nil, nil, err
	}
	return l.session, release, nil
}

func (h *Hosts) join(origin location.Origin) *login {
	h.mu.Lock()
	defer h.mu.Unlock()
	l := h.logins[origin]
	if l == nil || l.over() {
		l = &login{done: make(chan struct{}), began: time.Now(), silent: l != nil && l.err != nil && l.ended.Sub(l.began) > briefWait}
		h.logins[origin] = l
		go h.connect(origin, l)
	}
	l.users++
	if l.idle != nil {
		l.idle.Stop()
	}
	return l
}

func (h *Hosts) connect(origin location.Origin, l *login) {
	limit := max(h.timeout, leastLogin)
	ctx, cancel := context.WithTimeoutCause(context.Background(), limit, fmt.Errorf("no answer in %v", limit))
	defer cancel()
	pipe, err := h.dial(origin)
	if err == nil {
		l.session, err = Connect(ctx, pipe, origin.Host(), h.timeout)
	}
	l.err, l.ended = err, time.Now()
	close(l.done)
}

func (h *Hosts) leave(origin location.Origin, l *login) {
	h.mu.Lock()
	defer h.mu.Unlock()
	l.users--
	if l.users == 0 {
		l.idle = time.AfterFunc(linger, func() { h.hangUp(origin, l) })
	}
}

func (h *Hosts) hangUp(origin location.Origin, l *login) {
	<-l.done
	h.mu.Lock()
	defer h.mu.Unlock()
	if l.users > 0 || l.err != nil {
		return
	}
	l.session.Close()
	if h.logins[origin] == l {
		delete(h.logins, origin)
	}
}

// Ask makes one call without bodies, and logs in for it if need be.
func (op Op[Request, Reply]) Ask(ctx context.Context, h *Hosts, origin location.Origin, args Request) (none Reply, err error) {
	s, release, err := h.Session(origin)
	if err != nil {
		return none, err
	}
	defer release()
	limit := max(h.timeout, leastLogin)
	ctx, cancel := context.WithTimeoutCause(ctx, limit, &LinkError{Text: fmt.Sprintf("%s: no answer in %v", origin.Host(), limit)})
	defer cancel()
	return op.Call(ctx, s, args, nil)
}
