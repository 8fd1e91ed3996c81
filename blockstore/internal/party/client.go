package party

import (
	"crypto/sha256"
	"fmt"
	"sync/atomic"

	"crfs/blockstore/internal/peer"
	"crfs/blockstore/internal/sketch"
	"crfs/internal/wire"
)

// A Caller carries a request to a Host, and brings back its reply or its error. It fails if the way there does.
type Caller interface {
	Call(request []byte) (reply []byte, err error)
}

// A Client makes the requests of a Host, and trusts nothing in a reply. It is safe for concurrent use.
type Client struct {
	Caller Caller
	Bytes  *atomic.Int64 // counts both ways, unless it is nil
}

// call sends what ask writes, and has answer read the reply. Either may be nil.
func (c Client) call(kind op, ask func(*wire.Writer), answer func(*wire.Reader)) error {
	w := wire.Writer{Version, byte(kind)}
	if ask != nil {
		ask(&w)
	}
	reply, err := c.Caller.Call(w)
	if c.Bytes != nil {
		c.Bytes.Add(int64(len(w) + len(reply)))
	}
	if err != nil {
		return err
	}
	r := wire.NewReader(reply)
	if answer != nil {
		answer(r)
	}
	if err := r.Done(); err != nil {
		return fmt.Errorf("a host's reply in a repair: %w", err)
	}
	return nil
}

// Open has the host open its port, unless it has, and returns how peers reach it there.
func (c Client) Open() (contact peer.Contact, err error) {
	err = c.call(opOpen, nil, func(r *wire.Reader) { contact = takeContact(r) })
	return contact, err
}

// Close has the host close its port, and forget its key and all jobs.
func (c Client) Close() error { return c.call(opClose, nil, nil) }

// Begin has a holder read and verify its shard, and either kind of party run step 0.
func (c Client) Begin(o *Order) error { return c.call(opBegin, o.appendTo, nil) }

// Advance has a party fetch its messages of a phase, and run the next step. If it lacks
// some, it returns their senders, and may be asked again once it has been given them.
func (c Client) Advance(job JobID, phase int) (lacking Parties, err error) {
	err = c.call(opAdvance, Post{Job: job, Phase: phase}.appendTo, func(r *wire.Reader) { lacking = Parties(r.Uint()) })
	return lacking, err
}

// Take returns so many bytes, up to a Piece, of a message that the party sends.
func (c Client) Take(p Post, offset, size int) (piece []byte, err error) {
	ask := func(w *wire.Writer) {
		p.appendTo(w)
		w.Len(offset)
		w.Len(size)
	}
	err = c.call(opTake, ask, func(r *wire.Reader) { piece = r.Raw(size) })
	return piece, err
}

// Give hands a party the next piece of a message.
func (c Client) Give(p Post, offset int, piece []byte) error {
	return c.call(opGive, func(w *wire.Writer) {
		p.appendTo(w)
		w.Len(offset)
		w.Raw(piece)
	}, nil)
}

// Sketch returns the sketch of the first slots of a party that has run all its steps,
// and whether its shard has stayed as it was read, or as it was when it was first sketched.
func (c Client) Sketch(job JobID, seed sketch.Seed, slots int) (s sketch.Sketch, intact bool, err error) {
	ask := func(w *wire.Writer) {
		w.Fixed(uint64(job))
		w.Raw(seed[:])
		w.Len(slots)
	}
	err = c.call(opSketch, ask, func(r *wire.Reader) { s, intact = r.Raw(slots*sketch.Size), r.Bool() })
	return s, intact, err
}

// Store has a newcomer put the shard that it has sketched, as member.Conn.WriteShard would.
func (c Client) Store(job JobID, keep int64, replace bool) error {
	return c.call(opStore, func(w *wire.Writer) {
		w.Fixed(uint64(job))
		w.Int(keep)
		w.Bool(replace)
	}, nil)
}

// End has the host forget a job, if it knows it.
func (c Client) End(job JobID) error {
	return c.call(opEnd, func(w *wire.Writer) { w.Fixed(uint64(job)) }, nil)
}

// Scrub has the host read and verify a shard, and returns its sketch.
func (c Client) Scrub(f File, seed sketch.Seed) (s sketch.Sketch, err error) {
	ask := func(w *wire.Writer) {
		f.appendTo(w)
		w.Raw(seed[:])
	}
	err = c.call(opScrub, ask, func(r *wire.Reader) { s = r.Raw(f.Header.Code.Alpha() * sketch.Size) })
	return s, err
}

// Digest returns the SHA-256 of whole pages of a segment or a checkpoint, up to MaxDigested bytes of them.
func (c Client) Digest(name string, offset int64, size int) (sum [sha256.Size]byte, err error) {
	ask := func(w *wire.Writer) {
		w.String(name)
		w.Int(offset)
		w.Len(size)
	}
	err = c.call(opDigest, ask, func(r *wire.Reader) { copy(sum[:], r.Raw(len(sum))) })
	return sum, err
}
