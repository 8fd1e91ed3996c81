package peer

import (
	"bytes"
	"errors"
	"io"
	"net"
	"net/netip"
	"sync"
	"testing"
	"testing/synctest"
	"time"
)

var loopback = netip.MustParseAddr("127.0.0.1")

// A shelf gives one message to one friend.
type shelf struct {
	mu      sync.Mutex
	friend  Key
	message [][]byte
}

func (s *shelf) Admits(key Key) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return key == s.friend
}

func (s *shelf) Answer(_ Key, req Request) [][]byte {
	if req != (Request{1}) {
		return nil
	}
	return s.message
}

func listen(t *testing.T, server Server) Port {
	t.Helper()
	p, err := TLS{loopback}.Listen(server)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(p.Close)
	return p
}

// pair returns a port that has a message for the other.
func pair(t *testing.T) (giver, taker Port, message []byte) {
	t.Helper()
	taker, message = listen(t, new(shelf)), bytes.Repeat([]byte("crfs!"), 100_000)
	return listen(t, &shelf{friend: taker.Contact().Key, message: [][]byte{message[:7], message[7:]}}), taker, message
}

func fetch(p Port, from Contact, req Request, size int) ([]byte, error) {
	into := make([]byte, size)
	return into, p.Fetch([]Fetch{{from, req, [][]byte{into}}})[0]
}

func TestAPartyGetsItsMessageAfterARefusal(t *testing.T) {
	giver, taker, message := pair(t)
	if _, err := fetch(taker, giver.Contact(), Request{2}, len(message)); !errors.Is(err, errRefused) {
		t.Errorf("a message that is not there gives %v", err)
	}
	if got, err := fetch(taker, giver.Contact(), Request{1}, len(message)); err != nil || !bytes.Equal(got, message) {
		t.Errorf("the message did not arrive: %v", err)
	}
}

func TestNeitherEndTalksToAStranger(t *testing.T) {
	giver, taker, message := pair(t)
	stranger := listen(t, &shelf{friend: taker.Contact().Key, message: [][]byte{message}})
	if got, err := fetch(stranger, giver.Contact(), Request{1}, len(message)); err == nil || bytes.Contains(got, []byte("crfs")) {
		t.Errorf("a stranger was given the message, or no error: %v", err)
	}
	if _, err := fetch(taker, Contact{giver.Contact().Key, stranger.Contact().Addr}, Request{1}, len(message)); !errors.Is(err, errStranger) {
		t.Errorf("a stranger in the giver's place gives %v", err)
	}
}

func TestSilentCallersKeepNoPartyOut(t *testing.T) {
	giver, taker, message := pair(t)
	for range maxStrangers + 10 {
		conn, err := net.Dial("tcp", giver.Contact().Addr.String())
		if err != nil {
			t.Fatal(err)
		}
		t.Cleanup(func() { _ = conn.Close() })
	}
	if _, err := fetch(taker, giver.Contact(), Request{1}, len(message)); err != nil {
		t.Error(err)
	}
}

func TestAClosedPortEndsItsConnections(t *testing.T) {
	giver, taker, message := pair(t)
	if _, err := fetch(taker, giver.Contact(), Request{1}, len(message)); err != nil {
		t.Fatal(err)
	}
	giver.Close()
	if _, err := fetch(taker, giver.Contact(), Request{1}, len(message)); err == nil {
		t.Error("it still answers")
	}
}

func TestOnlyWhatCouldBeAPortIsCalled(t *testing.T) {
	here := &port{contact: Contact{Addr: netip.MustParseAddrPort("192.0.2.1:40000")}, lines: map[Contact]*line{}}
	for addr, want := range map[string]bool{
		"192.0.2.2:40000": true, "[2001:db8::1]:40000": true,
		"192.0.2.2:22": false, "127.0.0.1:40000": false, "[::ffff:127.0.0.1]:40000": false, "0.0.0.0:40000": false, "169.254.0.1:40000": false, "224.0.0.1:40000": false,
	} {
		if _, err := here.lineTo(Contact{Addr: netip.MustParseAddrPort(addr)}); (err == nil) != want { // which connects to nothing
			t.Errorf("%s gives %v", addr, err)
		}
	}
}

func TestASlowPeerIsWaitedForAndASilentOneIsNot(t *testing.T) {
	for pause, want := range map[time.Duration]bool{stall - time.Second: true, stall + time.Second: false} {
		synctest.Test(t, func(t *testing.T) {
			ours, theirs := net.Pipe()
			var sender sync.WaitGroup
			sender.Go(func() {
				_, _ = io.ReadFull(theirs, make([]byte, len(Request{})))
				_, _ = theirs.Write([]byte{granted})
				for range 5 {
					time.Sleep(pause)
					_, _ = theirs.Write(make([]byte, chunk))
				}
			})
			if err := ask(ours, Fetch{Into: [][]byte{make([]byte, 5*chunk)}}); (err == nil) != want {
				t.Errorf("pauses of %v give %v", pause, err)
			}
			_ = ours.Close()
			sender.Wait()
		})
	}
}

// A recording is a connection whose other end has said all that it will.
type recording struct {
	net.Conn
	in  *bytes.Reader
	out bytes.Buffer
}

func (r *recording) Read(buf []byte) (int, error)   { return r.in.Read(buf) }
func (r *recording) Write(buf []byte) (int, error)  { return r.out.Write(buf) }
func (*recording) SetReadDeadline(time.Time) error  { return nil }
func (*recording) SetWriteDeadline(time.Time) error { return nil }

func FuzzEitherEnd(f *testing.F) {
	f.Add([]byte{1, 0, 0, 0, 0, 0, 0, 0, 0, 0, 2})
	f.Add([]byte("\x01abc"))
	f.Fuzz(func(t *testing.T, said []byte) {
		conn := &recording{in: bytes.NewReader(said)}
		if err := answer(conn, Key{}, &shelf{message: [][]byte{[]byte("abc")}}); err == nil || conn.out.Len() > len(said) {
			t.Errorf("%d bytes were answered with %d, and %v", len(said), conn.out.Len(), err)
		}
		conn, into := &recording{in: bytes.NewReader(said)}, make([]byte, 3)
		whole := len(said) > len(into) && said[0] == granted
		if err := ask(conn, Fetch{Into: [][]byte{into}}); (err == nil) != whole || len(said)-conn.in.Len() > 1+len(into) {
			t.Errorf("%q gives %v", said, err)
		}
	})
}
