// Package director has repairs and scrubs run on the hosts that have the members. On the mounting
// host it chooses the script, tells each party when to act, relays what cannot go directly, and
// checks the outcome. It changes no record, and what it cannot do it leaves to the mender.
package director

import (
	"cmp"
	"encoding/binary"
	"maps"
	"slices"
	"sync"
	"time"

	"golang.org/x/sync/semaphore"

	"crfs/blockstore/internal/format"
	"crfs/blockstore/internal/member"
	"crfs/blockstore/internal/party"
	"crfs/blockstore/internal/peer"
	"crfs/blockstore/internal/reader"
	"crfs/blockstore/internal/sketch"
	"crfs/internal/location"
)

// A Director is safe for concurrent use. A member whose Disk is a party.Caller can play its own
// part. The part of any other is played here, on the mounting host, through its Disk.
type Director struct {
	members *member.Set
	reader  *reader.Reader
	here    *party.Machine
	memory  *semaphore.Weighted // keeps every host within its limits
	running sync.RWMutex        // is held for reading by each repair, and for writing while ports close; taken before mu

	mu    sync.Mutex // guards the rest, and is never held during a call
	ports map[*member.Conn]func() (peer.Contact, error)
	cut   map[route]time.Time // when a message last failed to go directly
	wrong map[string]bool     // the hosts that have computed wrongly
}

// A route is the way from one host to another.
type route struct{ from, to string }

// thisHost names the mounting host to the owner.
const thisHost = "localhost"

// retryDirect is how long two hosts are taken not to reach each other.
const retryDirect = 10 * time.Minute

// New returns a director that trusts every host.
func New(members *member.Set, r *reader.Reader) *Director {
	return &Director{
		members: members, reader: r, here: party.NewMachine(nil), memory: semaphore.NewWeighted(party.MaxJobBytes),
		ports: map[*member.Conn]func() (peer.Contact, error){}, cut: map[route]time.Time{}, wrong: map[string]bool{},
	}
}

// hostOf is empty for a member of the mounting host.
func hostOf(c *member.Conn) string { return location.HostOf(c.Path) }

// caller returns the way to a member's own host, or nil if that is not to compute for it. c may be nil.
func (d *Director) caller(c *member.Conn) party.Caller {
	if !c.Live() {
		return nil
	}
	caller, ok := c.Disk().(party.Caller)
	if !ok {
		return nil
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.wrong[hostOf(c)] {
		return nil
	}
	return caller
}

// reaches reports whether any holder of a stripe's shards can play its own part.
func (d *Director) reaches(st *format.Stripe) bool {
	return slices.ContainsFunc(st.Members, func(id format.MemberID) bool { return d.caller(d.members.Get(id)) != nil })
}

// name has the host of a role compute nothing more while the pool is open. Its shards are still read and written, with their checksums.
func (d *Director) name(r *role, st *format.Stripe, why string) {
	if !r.fetched() {
		r.conn.Health.ChecksumErrors.Add(1)
	}
	d.members.Log.Error("a host has computed wrongly, and nothing of that was kept; test its memory",
		"host", cmp.Or(r.host(), thisHost), "path", r.conn.Path, "file", format.ShardName(st.ID, r.shard), "reason", why)
	d.mu.Lock()
	d.wrong[r.host()] = true
	d.mu.Unlock()
	d.members.Notify()
}

// Distrusted returns the hosts that have computed wrongly, in order.
func (d *Director) Distrusted() []string {
	d.mu.Lock()
	defer d.mu.Unlock()
	hosts := slices.Sorted(maps.Keys(d.wrong))
	if len(hosts) > 0 && hosts[0] == "" {
		hosts[0] = thisHost
	}
	return hosts
}

func (d *Director) isCut(r route) bool {
	d.mu.Lock()
	defer d.mu.Unlock()
	at, known := d.cut[r]
	return known && time.Since(at) < retryDirect
}

func (d *Director) noteCut(r route) {
	if !d.isCut(r) {
		d.members.Log.Warn("two hosts cannot reach each other, so their part of the repair goes through this one", "from", r.from, "to", r.to)
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	d.cut[r] = time.Now()
}

// contact has a member's host open a port, unless it has been asked to since the last Rest.
func (d *Director) contact(c *member.Conn, client party.Client) (peer.Contact, error) {
	d.mu.Lock()
	open := d.ports[c]
	if open == nil {
		open = sync.OnceValues(client.Open)
		d.ports[c] = open
	}
	d.mu.Unlock()
	return open()
}

// Rest has the hosts close their ports, unless a repair is under way. So it must follow each.
func (d *Director) Rest() {
	if !d.running.TryLock() {
		return
	}
	defer d.running.Unlock()
	d.mu.Lock()
	conns := slices.SortedFunc(maps.Keys(d.ports), func(a, b *member.Conn) int { return int(a.ID()) - int(b.ID()) })
	clear(d.ports)
	d.mu.Unlock()
	d.members.Run.Parallel(len(conns), func(i int) {
		_ = party.Client{Caller: conns[i].Disk().(party.Caller)}.Close() // a host that has lost the link closes it by itself
	})
}

func (d *Director) newSeed() (seed sketch.Seed) {
	for part := range slices.Chunk(seed[:], 8) {
		binary.BigEndian.PutUint64(part, d.members.Run.Random())
	}
	return seed
}
