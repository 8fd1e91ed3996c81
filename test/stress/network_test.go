package stress

import (
	"context"
	"net"
	"net/netip"
	"slices"
	"syscall"
	"time"

	"crfs/internal/remote/simlink"
)

// A network joins machines by simulated links. It has no lock, as a scheduler runs one goroutine at a time.
type network struct {
	count     func(event string)
	machines  []*machine
	wires     []*wire
	barriers  []*barrier
	listeners []*listener
	lastPort  uint16
}

// A machine has members, or mounts the pool.
type machine struct {
	name  string // empty for the one whose disks the mounting host reaches directly
	addr  netip.Addr
	bays  []string
	delay time.Duration
	rate  int64 // 0 for no limit
	down  bool
	stamp uint64 // of its paths
}

// A wire is one connection.
type wire struct {
	*simlink.Link
	client, server *machine
	stuck          bool // it carries nothing, though new connections do
}

// A barrier holds back all that goes one way between some machines.
type barrier struct{ from, to []*machine }

func (n *network) newMachine(name string, delay time.Duration) *machine {
	m := &machine{name: name, addr: netip.AddrFrom4([4]byte{127, 0, 0, byte(len(n.machines) + 1)}), delay: delay, stamp: 1}
	n.machines = append(n.machines, m)
	return m
}

func (n *network) barred(from, to *machine) bool {
	return from != to && slices.ContainsFunc(n.barriers, func(b *barrier) bool { return slices.Contains(b.from, from) && slices.Contains(b.to, to) })
}

// rewire brings the connections in line with the barriers and the machines.
func (n *network) rewire(wires ...*wire) {
	for _, w := range wires {
		w.Server.Hold(w.stuck || n.barred(w.client, w.server))
		w.Client.Hold(w.stuck || n.barred(w.server, w.client))
		w.Shape(w.client.delay+w.server.delay, max(w.client.rate, w.server.rate))
		if w.client.down {
			_ = w.Client.Close() // never fails
		}
		if w.server.down {
			_ = w.Server.Close() // never fails
		}
	}
}

func (n *network) connect(client, server *machine) *wire {
	w := &wire{Link: simlink.New(), client: client, server: server}
	n.wires = append(n.wires, w)
	n.rewire(w)
	return w
}

// bar holds back what goes one way, and delivers it all once it is lifted.
func (n *network) bar(from, to []*machine) (lift func()) {
	b := &barrier{from, to}
	n.barriers = append(n.barriers, b)
	n.rewire(n.wires...)
	return func() {
		n.barriers = slices.DeleteFunc(n.barriers, func(other *barrier) bool { return other == b })
		n.rewire(n.wires...)
	}
}

// part is bar in both directions.
func (n *network) part(some, others []*machine) (heal func()) {
	there, back := n.bar(some, others), n.bar(others, some)
	return func() {
		there()
		back()
	}
}

func (n *network) isolate(m *machine) (heal func()) { return n.part([]*machine{m}, n.machines) }

// setDown ends a machine's connections, and any that it is offered, or lets it have new ones.
func (n *network) setDown(m *machine, down bool) {
	m.down = down
	n.rewire(n.wires...)
}

func (n *network) machineAt(addr netip.Addr) *machine {
	return n.machines[slices.IndexFunc(n.machines, func(m *machine) bool { return m.addr == addr })]
}

// repairing reports whether a machine has a port open.
func (n *network) repairing(m *machine) bool {
	return slices.ContainsFunc(n.listeners, func(l *listener) bool { return l.addr.Addr() == m.addr })
}

// Listen implements sched.TCP.
func (n *network) Listen(at *net.TCPAddr) (net.Listener, error) {
	n.lastPort++
	l := &listener{network: n, addr: netip.AddrPortFrom(at.AddrPort().Addr(), 1024+n.lastPort), callers: make(chan net.Conn), closed: make(chan struct{})}
	n.listeners = append(n.listeners, l)
	return l, nil
}

// Dial implements sched.TCP.
func (n *network) Dial(ctx context.Context, from *net.TCPAddr, to netip.AddrPort) (net.Conn, error) {
	client, server := n.machineAt(from.AddrPort().Addr()), n.machineAt(to.Addr())
	for n.barred(client, server) || n.barred(server, client) {
		select {
		case <-time.After(time.Second): // for the next SYN
		case <-ctx.Done():
			n.count("repair: a host cannot reach another")
			return nil, ctx.Err()
		}
	}
	i := slices.IndexFunc(n.listeners, func(l *listener) bool { return l.addr == to })
	if i < 0 {
		return nil, syscall.ECONNREFUSED
	}
	l, w := n.listeners[i], n.connect(client, server)
	select {
	case l.callers <- conn{w.Server}:
		n.count("repair: a host calls another")
		return conn{w.Client}, nil
	case <-l.closed:
		return nil, syscall.ECONNREFUSED
	}
}

type listener struct {
	network *network
	addr    netip.AddrPort
	callers chan net.Conn
	closed  chan struct{}
}

func (l *listener) Addr() net.Addr { return net.TCPAddrFromAddrPort(l.addr) }

func (l *listener) Accept() (net.Conn, error) {
	select {
	case c := <-l.callers:
		return c, nil
	case <-l.closed:
		return nil, net.ErrClosed
	}
}

func (l *listener) Close() error {
	if i := slices.Index(l.network.listeners, l); i >= 0 {
		l.network.listeners = slices.Delete(l.network.listeners, i, i+1)
		close(l.closed)
	}
	return nil
}

// A conn never waits to write.
type conn struct{ *simlink.End }

func (conn) LocalAddr() net.Addr              { return &net.TCPAddr{} }
func (conn) RemoteAddr() net.Addr             { return &net.TCPAddr{} }
func (conn) SetWriteDeadline(time.Time) error { return nil }
func (c conn) SetDeadline(t time.Time) error  { return c.SetReadDeadline(t) }
