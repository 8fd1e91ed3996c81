package peer

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"net"
	"net/netip"
	"sync"
)

var errRefused = errors.New("the other host has no such message for this one")

// A line is the connection to one peer. Messages come over it one at a time, in the order in which
// they were asked for, so that stripes are finished one after another and the link never rests.
type line struct {
	turn   chan struct{} // has a value while it is in use, and guards the rest
	conn   net.Conn
	hangUp func()
	broken error // it is not tried again, as each try may take seconds
}

func (p *port) Fetch(fetches []Fetch) []error {
	failures := make([]error, len(fetches))
	var wg sync.WaitGroup
	for i, f := range fetches {
		wg.Go(func() { failures[i] = p.fetch(f) })
	}
	wg.Wait()
	return failures
}

func (p *port) fetch(f Fetch) error {
	l, err := p.lineTo(f.From)
	if err != nil {
		return err
	}
	l.turn <- struct{}{}
	defer func() { <-l.turn }()
	if l.conn == nil && l.broken == nil {
		l.broken = p.connect(l, f.From)
	}
	if l.broken != nil {
		return l.broken
	}
	err = ask(l.conn, f)
	if err != nil && !errors.Is(err, errRefused) {
		l.broken = err
		l.hangUp()
	}
	return err
}

// lineTo refuses addresses that no port of a repair can have, since they come from other hosts.
func (p *port) lineTo(c Contact) (*line, error) {
	addr := c.Addr.Addr()
	if !addr.IsGlobalUnicast() && !addr.IsLoopback() || addr.IsLoopback() != p.contact.Addr.Addr().IsLoopback() || c.Addr.Port() < firstUserPort {
		return nil, fmt.Errorf("no party to a repair can be reached at %v", c.Addr)
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.lines[c] == nil && len(p.lines) == maxCalled {
		return nil, fmt.Errorf("a port calls at most %d others", maxCalled)
	}
	if p.lines[c] == nil {
		p.lines[c] = &line{turn: make(chan struct{}, 1)}
	}
	return p.lines[c], nil
}

func (p *port) connect(l *line, c Contact) error {
	ctx, cancel := context.WithTimeout(p.closed, greeting)
	defer cancel()
	dialer := net.Dialer{LocalAddr: net.TCPAddrFromAddrPort(netip.AddrPortFrom(p.contact.Addr.Addr(), 0))}
	raw, err := dialer.DialContext(ctx, "tcp", c.Addr.String())
	if err != nil {
		return err
	}
	conn, hangUp := tls.Client(raw, p.config(func(key Key) bool { return key == c.Key })), p.tie(raw)
	if err := conn.HandshakeContext(ctx); err != nil {
		hangUp()
		return err
	}
	l.conn, l.hangUp = conn, hangUp
	return nil
}

// ask reads no more than the buffers hold, whatever the other end sends.
func ask(conn net.Conn, f Fetch) error {
	if err := inChunks([][]byte{f.Request[:]}, conn.SetWriteDeadline, conn.Write); err != nil {
		return err
	}
	read := func(piece []byte) (int, error) { return io.ReadFull(conn, piece) }
	status := []byte{refused}
	if err := inChunks([][]byte{status}, conn.SetReadDeadline, read); err != nil {
		return err
	}
	if status[0] != granted {
		return errRefused
	}
	return inChunks(f.Into, conn.SetReadDeadline, read)
}
