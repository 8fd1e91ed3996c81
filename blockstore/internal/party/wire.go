package party

import (
	"encoding/binary"
	"fmt"
	"math"
	"math/bits"
	"net/netip"

	"crfs/blockstore/internal/format"
	"crfs/blockstore/internal/member"
	"crfs/blockstore/internal/peer"
	"crfs/coding"
	"crfs/internal/wire"
)

// Version begins every request. It changes with the requests, the scripts of the codes, and the sketches.
const Version = 1

// The limits of a Machine.
const (
	MaxJobs     = 16        // in hand at once, for each member
	MaxJobBytes = 256 << 20 // in the slots of all jobs
	Piece       = 1 << 20   // of a message in one request, and the longest reply
	MaxRequest  = Piece + 64
	MaxDigested = 16 << 20 // by one request

	maxReading = 128 << 20 // for scrubs, at once
	maxPorts   = 64
	maxParties = 64
	maxPhases  = 4
)

type op uint8

const (
	opOpen op = iota
	opClose
	opBegin
	opAdvance
	opTake
	opGive
	opSketch
	opStore
	opEnd
	opScrub
	opDigest
)

// A Class says how a request must be carried.
type Class int

// The classes of requests.
const (
	Brief    Class = iota // takes no longer than a read from the disk
	Patient               // waits for other hosts, for as long as their links need
	Changing              // is only for who has locked the member, and must not be done late
)

// ClassOf returns the class of any bytes.
func ClassOf(request []byte) Class {
	if len(request) < 2 {
		return Brief
	}
	switch op(request[1]) {
	case opAdvance:
		return Patient
	case opOpen, opBegin, opStore:
		return Changing
	}
	return Brief
}

// A JobID names the repair of one stripe. It is random, so nothing that comes late fits a later one.
type JobID uint64

// Parties is a set of the parties of a script.
type Parties uint64

// Has reports whether a party is in the set.
func (p Parties) Has(party int) bool { return p>>party&1 != 0 }

// With returns the set with a party.
func (p Parties) With(party int) Parties { return p | 1<<party }

// Len returns the number of parties in the set.
func (p Parties) Len() int { return bits.OnesCount64(uint64(p)) }

// A File is all that a host is told of a shard: what its header and checksums show anyway. Its name follows from that.
type File struct {
	Header format.ShardHeader
	Key    format.PageKey
}

// FileOf describes a shard as a member holds it, or is to.
func FileOf(c *member.Conn, st *format.Stripe, shard int) File {
	return File{st.ShardHeader(c.Label, shard), format.NewPageKey(c.Label.Pool, st, shard)}
}

func (f File) shape() format.Shape { return f.Header.Shape() }

func (f File) appendTo(w *wire.Writer) {
	f.Header.AppendTo(w)
	w.Fixed(uint64(f.Key))
}

func takeFile(r *wire.Reader) File {
	f := File{format.TakeShardHeader(r), format.PageKey(r.Fixed())}
	if f.Header.Code.Validate() != nil || f.Header.Shard >= f.Header.Code.N || f.shape().FileBytes() > maxReading {
		r.Fail()
	}
	return f
}

// A Plan names a script, by the arguments of coding.Code.Script.
type Plan struct {
	Code            coding.Spec
	Want, Available coding.Set
	Hosts           [maxParties]uint8
	Decoder         int
}

// An Order gives a host its part in the repair of one stripe.
type Order struct {
	Job      JobID
	File     File
	Newcomer bool // of the file's shard; else it is the holder
	Plan     Plan
	// Peers are the parties with which it exchanges messages directly. Those of the others go through the director.
	Peers map[int]peer.Contact
}

// Party returns the number that the order's host has in the script.
func (o *Order) Party() int {
	if o.Newcomer {
		return o.Plan.Code.N + o.File.Header.Shard
	}
	return o.File.Header.Shard
}

func (o *Order) appendTo(w *wire.Writer) {
	w.Fixed(uint64(o.Job))
	o.File.appendTo(w)
	w.Bool(o.Newcomer)
	w.Uint(uint64(o.Plan.Want))
	w.Uint(uint64(o.Plan.Available))
	w.Len(o.Plan.Decoder + 1)
	w.Raw(o.Plan.Hosts[:2*o.Plan.Code.N])
	for party := range 2 * o.Plan.Code.N {
		contact, direct := o.Peers[party]
		w.Bool(direct)
		if direct {
			appendContact(w, contact)
		}
	}
}

func takeOrder(r *wire.Reader) *Order {
	o := &Order{Job: JobID(r.Fixed()), File: takeFile(r), Newcomer: r.Bool(), Peers: map[int]peer.Contact{}}
	code := o.File.Header.Code
	if code.Validate() != nil {
		return o
	}
	o.Plan = Plan{Code: code, Want: takeSet(r), Available: takeSet(r), Decoder: r.Len(code.N) - 1}
	copy(o.Plan.Hosts[:], r.Raw(2*code.N))
	for party := range 2 * code.N {
		if r.Bool() {
			o.Peers[party] = takeContact(r)
		}
	}
	return o
}

func takeSet(r *wire.Reader) coding.Set {
	set := r.Uint()
	if set > math.MaxUint32 {
		r.Fail()
	}
	return coding.Set(set)
}

func appendContact(w *wire.Writer, c peer.Contact) {
	w.Raw(c.Key[:])
	w.String(string(c.Addr.Addr().AsSlice()))
	w.Len(int(c.Addr.Port()))
}

func takeContact(r *wire.Reader) (c peer.Contact) {
	copy(c.Key[:], r.Raw(len(c.Key)))
	addr, ok := netip.AddrFromSlice([]byte(r.String()))
	if !ok {
		r.Fail()
	}
	c.Addr = netip.AddrPortFrom(addr, uint16(r.Len(math.MaxUint16)))
	return c
}

// A Post names one message of a job: its phase, and the party at its other end.
type Post struct {
	Job          JobID
	Phase, Party int
}

func (p Post) appendTo(w *wire.Writer) {
	w.Fixed(uint64(p.Job))
	w.Len(p.Phase)
	w.Len(p.Party)
}

func takePost(r *wire.Reader) Post {
	return Post{JobID(r.Fixed()), r.Len(maxPhases), r.Len(maxParties - 1)}
}

// request is how a post's receiver asks a peer for it.
func (p Post) request() (req peer.Request) {
	binary.BigEndian.PutUint64(req[:], uint64(p.Job))
	req[8], req[9] = byte(p.Phase), byte(p.Party)
	return req
}

func postOf(req peer.Request) Post {
	return Post{JobID(binary.BigEndian.Uint64(req[:])), int(req[8]), int(req[9])}
}

func (p Post) String() string {
	return fmt.Sprintf("the message of party %d in phase %d of repair %x", p.Party, p.Phase, p.Job)
}
