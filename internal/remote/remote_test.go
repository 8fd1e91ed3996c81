package remote

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"math/rand/v2"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"crfs/internal/disk"
	"crfs/internal/location"
	"crfs/internal/remote/simlink"
)

const (
	timeout = 4 * time.Second

	echoOp   = Op[Name, Name]("echo")
	failOp   = Op[string, int]("fail")
	changeOp = Op[int, int]("change")
	waitOp   = Op[int, int]("wait")
)

var failures = map[string]error{"missing": syscall.ENOENT, "full": syscall.ENOSPC, "locked": disk.ErrLocked, "short": syscall.EMFILE}

// A pair is a client and its server, in a bubble.
type pair struct {
	*Session
	link    *simlink.Link
	changes atomic.Int32
	ended   chan error // with what Serve returned
}

func (p *pair) server() *Server {
	s, born := NewServer("1.0"), time.Now()
	s.lease.now = func() uint64 { return uint64(time.Since(born)) + 1 }
	echoOp.Handle(s, func(_ context.Context, c *Call, name Name) (Name, error) {
		c.Reply = c.Body
		return name, nil
	})
	failOp.Handle(s, func(_ context.Context, _ *Call, kind string) (int, error) {
		return 0, fmt.Errorf("\x1b[2J%w", failures[kind])
	})
	changeOp.Handle(s, func(_ context.Context, c *Call, _ int) (int, error) {
		if err := c.AwaitLease(); err != nil {
			return 0, err
		}
		return int(p.changes.Add(1)), nil
	})
	waitOp.Handle(s, func(ctx context.Context, _ *Call, _ int) (int, error) {
		<-ctx.Done()
		return 0, ctx.Err()
	})
	return s
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// inBubble calls prepare, if there is one, with the server before it runs.
func inBubble(t *testing.T, prepare func(*Server), test func(*testing.T, *pair)) {
	synctest.Test(t, func(t *testing.T) {
		p := &pair{link: simlink.New(), ended: make(chan error, 1)}
		s := p.server()
		if prepare != nil {
			prepare(s)
		}
		go func() { p.ended <- errors.Join(s.Serve(p.link.Server, p.link.Server), p.link.Server.Close()) }()
		var err error
		p.Session, err = Connect(t.Context(), p.link.Client, "pi", timeout)
		must(t, err)
		test(t, p)
		p.Close()
		p.link.Cut(false)
		time.Sleep(time.Hour)
	})
}

func noise(size int) []byte {
	data := make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{byte(size)}).Read(data) // never fails
	return data
}

func (p *pair) echo(ctx context.Context, size int) error {
	const name = "\xff\"\\\n é"
	data := noise(size)
	bodies := Bodies{Send: [][]byte{data[:size/3], nil, data[size/3:]}, Limit: size}
	got, err := echoOp.Call(ctx, p.Session, name, &bodies)
	if err == nil && (got != name || !bytes.Equal(bytes.Join(bodies.Got, nil), data)) {
		err = fmt.Errorf("%q and %d bytes came back changed", name, size)
	}
	bodies.Got.Recycle()
	return err
}

func TestCallsOfEverySizeAtOnce(t *testing.T) {
	inBubble(t, nil, func(t *testing.T, p *pair) {
		var calls sync.WaitGroup
		for i := range 3 * maxCalls {
			size := []int{0, 1, 5000}[i%3]
			if i%200 == 0 {
				size = []int{maxPayload, blockSize + 1, 3 << 20}[i%3]
			}
			calls.Go(func() {
				if err := p.echo(t.Context(), size); err != nil {
					t.Error(err)
				}
			})
		}
		calls.Wait()
		p.Close()
		must(t, <-p.ended)
	})
}

func TestAnErrorKeepsItsCauseAndSteersNoTerminal(t *testing.T) {
	inBubble(t, nil, func(t *testing.T, p *pair) {
		for kind, want := range map[string]error{"missing": fs.ErrNotExist, "full": syscall.ENOSPC, "locked": disk.ErrLocked, "short": ErrFarShortage} {
			_, err := failOp.Call(t.Context(), p.Session, kind, nil)
			if !errors.Is(err, want) || disk.Shortage(err) || strings.Contains(err.Error(), "\x1b") {
				t.Errorf("%s: got %q", kind, err)
			}
		}
		if _, err := Op[int, int]("later").Call(t.Context(), p.Session, 0, nil); !errors.Is(err, ErrUnknownOp) {
			t.Errorf("got %v", err)
		}
	})
}

func TestBothEndsGiveUpOnACutLinkAndNotOnAnIdleOne(t *testing.T) {
	inBubble(t, nil, func(t *testing.T, p *pair) {
		time.Sleep(10 * timeout)
		must(t, p.echo(t.Context(), 1))
		p.link.Cut(true)
		start := time.Now()
		err := p.echo(t.Context(), 1)
		if !errors.As(err, new(*LinkError)) || errors.Is(err, fs.ErrNotExist) || <-p.ended == nil || time.Since(start) > timeout {
			t.Errorf("got %v after %v", err, time.Since(start))
		}
	})
}

// A server that was stopped finds the old requests in its pipe, before any timer of its own has run.
func TestARequestThatWasKeptBackIsNotCarriedOut(t *testing.T) {
	var stopped atomic.Uint64
	prepare := func(s *Server) {
		clock := s.lease.now
		s.lease.now = func() uint64 { return clock() + stopped.Load() }
	}
	inBubble(t, prepare, func(t *testing.T, p *pair) {
		_, err := changeOp.Call(t.Context(), p.Session, 0, nil)
		must(t, err)
		p.link.Cut(true)
		go func() { _, _ = changeOp.Call(t.Context(), p.Session, 0, nil) }() // it fails with the session
		synctest.Wait()
		p.Close()
		stopped.Store(uint64(timeout))
		p.link.Cut(false)
		must(t, <-p.ended)
		synctest.Wait()
		if n := p.changes.Load(); n != 1 {
			t.Errorf("%d changes were made", n)
		}
	})
}

func TestALinkThatTurnsSlowIsNotDead(t *testing.T) {
	inBubble(t, nil, func(t *testing.T, p *pair) {
		must(t, p.echo(t.Context(), 8<<20)) // which opens the window wide
		p.link.Shape(10*time.Millisecond, 64<<10)
		start := time.Now()
		_, err := changeOp.Call(t.Context(), p.Session, 0, &Bodies{Send: [][]byte{noise(4 << 20)}})
		if err != nil || time.Since(start) < 10*timeout {
			t.Errorf("got %v after %v", err, time.Since(start))
		}
	})
}

func TestBulkDataFillsTheLinkAndDelaysAShortCallLittle(t *testing.T) {
	for _, c := range []struct {
		delay time.Duration
		rate  int64
		size  int
	}{{time.Millisecond, 2_500_000, 8 << 20}, {20 * time.Millisecond, 12_500_000, 48 << 20}} {
		inBubble(t, nil, func(t *testing.T, p *pair) {
			p.link.Shape(c.delay, c.rate)
			start, ideal := time.Now(), time.Duration(int64(c.size)*int64(time.Second)/c.rate)
			var waited time.Duration
			var short sync.WaitGroup
			short.Go(func() {
				time.Sleep(ideal / 2)
				if err := p.echo(t.Context(), 10); err != nil {
					t.Error(err)
				}
				waited = time.Since(start) - ideal/2
			})
			_, err := changeOp.Call(t.Context(), p.Session, 0, &Bodies{Send: [][]byte{make([]byte, c.size)}})
			short.Wait()
			if took := time.Since(start); err != nil || took > ideal*11/10 || waited > 300*time.Millisecond {
				t.Errorf("%+v: took %v for %v, a short call %v, error %v", c, took, ideal, waited, err)
			}
		})
	}
}

func TestACallThatIsGivenUpFreesItsPlaceAndItsMemory(t *testing.T) {
	inBubble(t, nil, func(t *testing.T, p *pair) {
		for range maxCalls + 1 {
			ctx, cancel := context.WithTimeout(t.Context(), time.Millisecond)
			_, err := waitOp.Call(ctx, p.Session, 0, nil)
			cancel()
			if !errors.Is(err, context.DeadlineExceeded) {
				t.Fatal(err)
			}
		}
		p.link.Shape(0, 1<<20)
		p.link.Server.Tap()
		ctx, cancel := context.WithTimeout(t.Context(), time.Second)
		defer cancel()
		slab := make([]byte, 8<<20)
		if _, err := changeOp.Call(ctx, p.Session, 0, &Bodies{Send: [][]byte{slab}}); err == nil {
			t.Fatal("the call has outrun its link")
		}
		copy(slab, bytes.Repeat([]byte("secret"), len(slab)/6))
		time.Sleep(time.Minute)
		must(t, p.echo(t.Context(), 1<<20))
		if bytes.Contains(p.link.Server.Tap(), []byte("secret")) || p.changes.Load() > 0 || len(p.pending) > 0 {
			t.Errorf("the call has gone on: %d changes, %d pending", p.changes.Load(), len(p.pending))
		}
	})
}

func TestAReplyMayBeNoLongerThanWasAskedFor(t *testing.T) {
	inBubble(t, nil, func(t *testing.T, p *pair) {
		_, err := echoOp.Call(t.Context(), p.Session, "", &Bodies{Send: [][]byte{noise(100)}, Limit: 99})
		if err == nil || !strings.Contains(err.Error(), "breaks the protocol") {
			t.Errorf("got %v", err)
		}
	})
}

func frames(id uint32, head string, body []byte) (buf []byte) {
	for p := newParcel(id, []byte(head), [][]byte{body}); p.left > 0 || !p.begun; {
		buf, _ = p.cut(buf)
	}
	return buf
}

func announce(id, head, body uint32) []byte {
	buf := appendHeader(nil, frameBegin, id, beginHeader)
	for _, n := range []uint32{head, body} {
		buf = append(buf, byte(n>>24), byte(n>>16), byte(n>>8), byte(n))
	}
	return buf
}

var hello = fmt.Sprintf(clientGreeting, Protocol, timeout.Milliseconds())

func TestAServerHangsUpPastItsLimits(t *testing.T) {
	var many []byte
	for id := range uint32(maxCalls + 1) {
		many = append(many, announce(id, 1, 0)...)
	}
	for why, input := range map[string]string{
		"frame is too long":   hello + string(appendHeader(nil, frameMore, 1, 1<<30)),
		"message is too long": hello + string(announce(1, 1, MaxBody+1)),
		"too much at once":    hello + string(announce(1, 1, MaxBody)) + string(announce(2, 1, MaxBody)),
		"asks for too much":   hello + string(many),
		"out of place":        hello + string(appendHeader(nil, frameMore, 1, 0)),
		"speaks protocol 9":   "crfs-client 9 whatever\n",
		"not a crfs":          "ls\n",
	} {
		if err := new(pair).server().Serve(strings.NewReader(input), io.Discard); err == nil || !strings.Contains(err.Error(), why) {
			t.Errorf("got %v, want %q", err, why)
		}
	}
}

func FuzzServer(f *testing.F) {
	f.Add(frames(1, `{"Op":"echo","Args":"a"}`, []byte("body")))
	f.Add(append(announce(1, 5, 5), appendHeader(nil, frameCancel, 1, 0)...))
	f.Add(append(frames(1, `{"Op":"change","Args":1}`, nil), append(appendHeader(nil, frameBeat, 0, beatHeader), make([]byte, beatHeader)...)...))
	f.Fuzz(func(t *testing.T, input []byte) {
		synctest.Test(t, func(t *testing.T) { // which fails if a goroutine is left
			s, link := new(pair).server(), simlink.New()
			_, err := link.Client.Write(append([]byte(hello), input...))
			must(t, err)
			if err := s.Serve(link.Server, link.Server); err == nil {
				t.Error("it has taken a silent client for one that hung up")
			}
			must(t, link.Server.Close())
			synctest.Wait()
			if s.held > maxHeld || len(s.calls) > maxCalls {
				t.Errorf("it holds %d bytes for %d calls", s.held, len(s.calls))
			}
		})
	})
}

func FuzzClient(f *testing.F) {
	f.Add(frames(1, `{"Result":"a"}`, []byte("body")))
	f.Add(frames(1, `{"Err":{"Text":"\u001b","Kind":"missing"}}`, nil))
	f.Add(announce(1, 5, 1<<20))
	f.Fuzz(func(t *testing.T, input []byte) {
		synctest.Test(t, func(t *testing.T) {
			link := simlink.New()
			_, err := fmt.Fprintf(link.Server, serverGreeting, Protocol, "1.0")
			must(t, err)
			s, err := Connect(t.Context(), link.Client, "pi", timeout)
			must(t, err)
			time.AfterFunc(time.Second, func() { _, _ = link.Server.Write(input) }) // it is open
			bodies := Bodies{Limit: 100}
			_, err = echoOp.Call(t.Context(), s, "", &bodies)
			if bodies.Got.Len() > bodies.Limit || err != nil && strings.ContainsAny(err.Error(), "\x1b\n") {
				t.Errorf("got %d bytes and the error %q", bodies.Got.Len(), err)
			}
			<-s.Context().Done()
		})
	})
}

func TestHostsShareOneLoginAndWaitOnlyOnceForASilentHost(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var logins atomic.Int32
		var silent atomic.Bool
		hosts := NewHosts(func(location.Origin) (Pipe, error) {
			logins.Add(1)
			link := simlink.New()
			if !silent.Load() {
				go func() { _ = errors.Join(new(pair).server().Serve(link.Server, link.Server), link.Server.Close()) }() // the calls show it
			}
			return link.Client, nil
		}, leastLogin)
		ask := func() (time.Duration, error) {
			start := time.Now()
			_, err := echoOp.Ask(t.Context(), hosts, location.Origin{Name: "pi"}, "")
			return time.Since(start), err
		}
		for range 5 {
			_, err := ask()
			must(t, err)
			time.Sleep(linger / 2)
		}
		time.Sleep(linger)
		silent.Store(true)
		first, err1 := ask()
		time.Sleep(2 * retryAfter)
		second, err2 := ask()
		if err1 == nil || err2 == nil || first != leastLogin || second != briefWait || logins.Load() != 3 {
			t.Errorf("%d logins; waited %v (%v), and then %v (%v)", logins.Load(), first, err1, second, err2)
		}
		time.Sleep(time.Hour)
	})
}
