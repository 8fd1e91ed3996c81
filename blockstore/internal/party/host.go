// Package party plays one member's part in repairs and scrubs, on the host that has the member.
//
// The mounting host directs: it asks, and the party answers. A party waits for no other to make
// progress, as it is told to fetch a message only once that is ready. Requests name shards and
// never paths, and both they and their replies are untrusted.
package party

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"math"
	"slices"
	"sync"

	"golang.org/x/sync/semaphore"

	"crfs/blockstore/internal/member"
	"crfs/blockstore/internal/peer"
	"crfs/blockstore/internal/sketch"
	"crfs/internal/wire"
)

// A Machine has what the members of one host share.
type Machine struct {
	network               peer.Network
	slots, reading, ports *semaphore.Weighted
}

// NewMachine returns one that opens no port if network is nil.
func NewMachine(network peer.Network) *Machine {
	return &Machine{network, semaphore.NewWeighted(MaxJobBytes), semaphore.NewWeighted(maxReading), semaphore.NewWeighted(maxPorts)}
}

// A Host answers the requests for one member. It is a Caller, and safe for concurrent use.
type Host struct {
	machine *Machine
	disk    member.Disk

	opening sync.Mutex // held while the port opens or closes; taken before mu
	mu      sync.Mutex // guards the rest, and is never held during I/O
	port    peer.Port
	jobs    map[JobID]*job
	retired bool
}

var errRetired = errors.New("the member has been let go")

// NewHost returns a host with no job and no open port.
func (m *Machine) NewHost(d member.Disk) *Host {
	return &Host{machine: m, disk: d, jobs: map[JobID]*job{}}
}

// Call does one request. Nothing is done unless all of it is well formed.
func (h *Host) Call(request []byte) ([]byte, error) {
	if len(request) < 2 || len(request) > MaxRequest {
		return nil, fmt.Errorf("a request of %d bytes in a repair: %w", len(request), wire.ErrMalformed)
	}
	if request[0] != Version {
		return nil, fmt.Errorf("this host repairs by version %d, not %d: install the same crfs on all hosts", Version, request[0])
	}
	r := wire.NewReader(request[2:])
	do := h.parse(op(request[1]), r)
	if err := r.Done(); err != nil {
		return nil, fmt.Errorf("request %d of a repair: %w", request[1], err)
	}
	var reply wire.Writer
	if err := do(&reply); err != nil {
		return nil, err
	}
	return reply, nil
}

// An action is a request that has been read. It writes the reply.
type action func(*wire.Writer) error

func (h *Host) parse(kind op, r *wire.Reader) action {
	switch kind {
	case opOpen:
		return h.open
	case opClose:
		return func(*wire.Writer) error { h.rest(); return nil }
	case opBegin:
		order := takeOrder(r)
		return func(*wire.Writer) error { return h.begin(order) }
	case opAdvance:
		p := takePost(r)
		return h.on(p.Job, func(j *job, w *wire.Writer) error { return j.advance(p.Phase, w) })
	case opTake:
		p, offset, size := takePost(r), r.Len(MaxJobBytes), r.Len(Piece)
		return func(w *wire.Writer) error { return h.take(p, offset, size, w) }
	case opGive:
		p, offset, piece := takePost(r), r.Len(MaxJobBytes), r.Rest()
		return h.on(p.Job, func(j *job, _ *wire.Writer) error { return j.give(p, offset, piece) })
	case opSketch:
		id, seed, slots := JobID(r.Fixed()), takeSeed(r), r.Len(math.MaxInt32)
		return h.on(id, func(j *job, w *wire.Writer) error { return j.sketch(seed, slots, w) })
	case opStore:
		id, keep, replace := JobID(r.Fixed()), r.Int(), r.Bool()
		return h.on(id, func(j *job, _ *wire.Writer) error { return j.store(h.disk, max(0, keep), replace) })
	case opEnd:
		id := JobID(r.Fixed())
		return func(*wire.Writer) error { h.end(id); return nil }
	case opScrub:
		file, seed := takeFile(r), takeSeed(r)
		return func(w *wire.Writer) error {
			return h.read(file.shape().FileBytes(), func() error { return scrub(h.disk, file, seed, w) })
		}
	case opDigest:
		name, offset, size := r.String(), r.Int(), r.Len(MaxDigested)
		return func(w *wire.Writer) error {
			return h.read(int64(size), func() error { return digest(h.disk, name, offset, size, w) })
		}
	}
	r.Fail()
	return nil
}

func takeSeed(r *wire.Reader) (seed sketch.Seed) {
	copy(seed[:], r.Raw(len(seed)))
	return seed
}

// on returns an action that has a job to itself.
func (h *Host) on(id JobID, do func(*job, *wire.Writer) error) action {
	return func(w *wire.Writer) error {
		j, err := h.job(id)
		if err != nil {
			return err
		}
		j.mu.Lock()
		defer j.mu.Unlock()
		if j.steps.Load() == 0 {
			return fmt.Errorf("repair %x has not begun", id)
		}
		return do(j, w)
	}
}

func (h *Host) read(bytes int64, do func() error) error {
	if err := h.machine.reading.Acquire(context.Background(), bytes); err != nil {
		return err
	}
	defer h.machine.reading.Release(bytes)
	return do()
}

func (h *Host) job(id JobID) (*job, error) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if j := h.jobs[id]; j != nil {
		return j, nil
	}
	return nil, fmt.Errorf("this host has no part in repair %x", id)
}

func (h *Host) open(w *wire.Writer) error {
	h.opening.Lock()
	defer h.opening.Unlock()
	if h.port == nil {
		port, err := h.listen()
		if err != nil {
			return err
		}
		h.mu.Lock()
		h.port = port
		h.mu.Unlock()
	}
	appendContact(w, h.port.Contact())
	return nil
}

func (h *Host) listen() (peer.Port, error) {
	if h.retired {
		return nil, errRetired
	}
	if h.machine.network == nil || !h.machine.ports.TryAcquire(1) {
		return nil, errors.New("this host opens no more ports for repairs")
	}
	port, err := h.machine.network.Listen(h)
	if err != nil {
		h.machine.ports.Release(1)
	}
	return port, err
}

// Close closes the port and forgets the jobs, and takes on no others.
func (h *Host) Close() {
	h.opening.Lock()
	h.mu.Lock()
	h.retired = true
	h.mu.Unlock()
	h.opening.Unlock()
	h.rest()
}

// rest closes the port first, which ends all fetching.
func (h *Host) rest() {
	h.opening.Lock()
	defer h.opening.Unlock()
	h.mu.Lock()
	port, jobs := h.port, slices.Collect(maps.Keys(h.jobs))
	h.port = nil
	h.mu.Unlock()
	if port != nil {
		port.Close()
		h.machine.ports.Release(1)
	}
	for _, id := range jobs {
		h.end(id)
	}
}

func (h *Host) begin(o *Order) error {
	j, err := newJob(o)
	if err != nil {
		return err
	}
	j.mu.Lock()
	err = h.admit(j)
	if err != nil {
		j.mu.Unlock()
		return err
	}
	err = j.begin(h.disk)
	j.mu.Unlock()
	if err != nil {
		h.end(o.Job)
	}
	return err
}

func (h *Host) admit(j *job) error {
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.retired {
		return errRetired
	}
	if h.jobs[j.Job] != nil {
		return fmt.Errorf("this host has a part in repair %x already", j.Job)
	}
	if len(h.jobs) == MaxJobs || !h.machine.slots.TryAcquire(j.bytes()) {
		return fmt.Errorf("a member takes part in %d repairs at once, and its host has %d MiB for all", MaxJobs, MaxJobBytes>>20)
	}
	h.jobs[j.Job], j.port = j, h.port
	return nil
}

// end waits for a request that is at work on the job, as its memory counts until then.
func (h *Host) end(id JobID) {
	j, err := h.job(id)
	if err != nil {
		return
	}
	j.mu.Lock()
	defer j.mu.Unlock()
	j.steps.Store(0)
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.jobs[id] == j {
		delete(h.jobs, id)
		h.machine.slots.Release(j.bytes())
	}
}

func (h *Host) take(p Post, offset, size int, w *wire.Writer) error {
	j, err := h.job(p.Job)
	if err != nil {
		return err
	}
	parts := within(j.outgoing(p), offset, size)
	if parts == nil {
		return fmt.Errorf("%v has no such piece", p)
	}
	*w = make(wire.Writer, 0, size)
	for _, part := range parts {
		w.Raw(part)
	}
	return nil
}

// Admits implements peer.Server: it knows the parties of the jobs in hand.
func (h *Host) Admits(key peer.Key) bool {
	h.mu.Lock()
	defer h.mu.Unlock()
	for _, j := range h.jobs {
		for _, contact := range j.Peers {
			if contact.Key == key {
				return true
			}
		}
	}
	return false
}

// Answer implements peer.Server: a peer gets the messages that are for it, and no others.
func (h *Host) Answer(key peer.Key, req peer.Request) [][]byte {
	p := postOf(req)
	j, err := h.job(p.Job)
	if err != nil {
		return nil
	}
	if contact, direct := j.Peers[p.Party]; !direct || contact.Key != key {
		return nil
	}
	return j.outgoing(p)
}
