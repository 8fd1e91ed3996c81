package peer

import (
	"context"
	"crypto/ed25519"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"io"
	"net"
	"net/netip"
	"slices"
	"sync"
	"time"
)

const (
	// greeting bounds the making of a connection. A firewall that drops packets costs this much, once.
	greeting = 4 * time.Second
	// A link that takes longer than stall for a chunk is dead. That is a few KiB a second, so a slow one is not.
	stall = 10 * time.Second
	chunk = 64 << 10

	maxCallers   = 128 // connections that a port has accepted
	maxStrangers = 64  // those of them that have not shown their key yet
	maxCalled    = 128 // peers that it has tried to reach

	firstUserPort = 1024
)

// What a port answers before a message, or in place of it.
const (
	refused byte = iota
	granted
)

var errStranger = errors.New("the other end is no party to this repair")

// TLS is the Network of a host with this address. Its ports listen there alone, and its connections come from there.
type TLS struct{ Addr netip.Addr }

// A port is safe for concurrent use.
type port struct {
	contact  Contact
	identity tls.Certificate
	server   Server
	listener net.Listener
	closed   context.Context
	close    context.CancelFunc
	serving  sync.WaitGroup

	mu        sync.Mutex // guards the rest
	callers   int
	strangers []net.Conn // the oldest first
	lines     map[Contact]*line
}

// Listen implements Network.
func (t TLS) Listen(server Server) (Port, error) {
	if !t.Addr.IsLoopback() && !t.Addr.IsGlobalUnicast() {
		return nil, fmt.Errorf("other hosts cannot reach this one at %v", t.Addr)
	}
	public, private, err := ed25519.GenerateKey(nil)
	if err != nil {
		return nil, err
	}
	certificate, err := x509.CreateCertificate(rand.Reader, &x509.Certificate{}, &x509.Certificate{}, public, private)
	if err != nil {
		return nil, err
	}
	listener, err := net.ListenTCP("tcp", net.TCPAddrFromAddrPort(netip.AddrPortFrom(t.Addr, 0)))
	if err != nil {
		return nil, fmt.Errorf("open a port for a repair: %w", err)
	}
	p := &port{
		contact:  Contact{Key(public), netip.AddrPortFrom(t.Addr, listener.Addr().(*net.TCPAddr).AddrPort().Port())},
		identity: tls.Certificate{Certificate: [][]byte{certificate}, PrivateKey: private},
		server:   server, listener: listener, lines: map[Contact]*line{},
	}
	p.closed, p.close = context.WithCancel(context.Background())
	p.serving.Go(p.accept)
	return p, nil
}

func (p *port) Contact() Contact { return p.contact }

func (p *port) Close() {
	p.close()
	_ = p.listener.Close() // nothing was written to it
	p.serving.Wait()
}

// config is for either end. The handshake shows that the other holds the key of its certificate.
func (p *port) config(admits func(Key) bool) *tls.Config {
	return &tls.Config{
		MinVersion: tls.VersionTLS13, Certificates: []tls.Certificate{p.identity}, CurvePreferences: []tls.CurveID{tls.X25519},
		ClientAuth: tls.RequireAnyClientCert, InsecureSkipVerify: true, // VerifyConnection takes the place of an authority
		SessionTicketsDisabled: true, DynamicRecordSizingDisabled: true,
		VerifyConnection: func(state tls.ConnectionState) error {
			if key, ok := keyOf(state); !ok || !admits(key) {
				return errStranger
			}
			return nil
		},
	}
}

func keyOf(state tls.ConnectionState) (Key, bool) {
	if len(state.PeerCertificates) == 0 {
		return Key{}, false
	}
	public, ok := state.PeerCertificates[0].PublicKey.(ed25519.PublicKey)
	if !ok || len(public) != len(Key{}) {
		return Key{}, false
	}
	return Key(public), true
}

// tie has a connection close with the port, and returns what closes it sooner. Each message's receiver knows whether it is whole.
func (p *port) tie(conn net.Conn) (hangUp func()) {
	stop := context.AfterFunc(p.closed, func() { _ = conn.Close() })
	return func() {
		stop()
		_ = conn.Close()
	}
}

// accept ends at any error. Peers then find nobody there, and the mounting host relays.
func (p *port) accept() {
	defer p.listener.Close() //nolint:errcheck // nothing was written to it
	for {
		conn, err := p.listener.Accept()
		if err != nil {
			return
		}
		hangUp := p.tie(conn)
		if !p.enter(conn) {
			hangUp()
			continue
		}
		p.serving.Go(func() {
			defer p.leave()
			defer hangUp()
			p.serve(conn)
		})
	}
}

// enter makes room at the cost of the stranger that has been silent longest, so that those cannot keep the parties out.
func (p *port) enter(conn net.Conn) bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.callers == maxCallers {
		return false
	}
	if len(p.strangers) == maxStrangers {
		_ = p.strangers[0].Close() // it was sent nothing that matters
		p.strangers = p.strangers[1:]
	}
	p.callers, p.strangers = p.callers+1, append(p.strangers, conn)
	return true
}

func (p *port) greeted(conn net.Conn) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.strangers = slices.DeleteFunc(p.strangers, func(other net.Conn) bool { return other == conn })
}

func (p *port) leave() {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.callers--
}

func (p *port) serve(raw net.Conn) {
	conn := tls.Server(raw, p.config(p.server.Admits))
	ctx, cancel := context.WithTimeout(p.closed, greeting)
	err := conn.HandshakeContext(ctx)
	cancel()
	p.greeted(raw)
	if err == nil {
		key, _ := keyOf(conn.ConnectionState())
		_ = answer(conn, key, p.server) // the caller has the error too
	}
}

// answer serves one caller's requests in turn.
func answer(conn net.Conn, key Key, server Server) error {
	for {
		var req Request
		if _, err := io.ReadFull(conn, req[:]); err != nil {
			return err
		}
		parts, status := server.Answer(key, req), granted
		if parts == nil {
			status = refused
		}
		if err := inChunks(append([][]byte{{status}}, parts...), conn.SetWriteDeadline, conn.Write); err != nil {
			return err
		}
	}
}

// inChunks moves all of parts, and gives each chunk a deadline of its own.
func inChunks(parts [][]byte, setDeadline func(time.Time) error, move func([]byte) (int, error)) error {
	for _, part := range parts {
		for piece := range slices.Chunk(part, chunk) {
			if err := setDeadline(time.Now().Add(stall)); err != nil {
				return err
			}
			if _, err := move(piece); err != nil {
				return err
			}
		}
	}
	return nil
}
