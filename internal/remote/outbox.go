package remote

import (
	"encoding/binary"
	"math"
	"slices"
	"sync"
	"sync/atomic"
	"time"
)

// Messages wait in lanes by their size, so that none is held up for long by a much larger one. Within a lane they go one
// after the other, so that the first is whole as soon as can be.
const (
	laneShort = iota // never waits for the window
	laneMiddle
	laneLong
	lanes

	shortMessage  = 16 << 10
	middleMessage = 512 << 10
)

const batchBytes = 256 << 10 // for one write to the pipe

// A parcel is a message on its way out.
type parcel struct {
	id         uint32
	head, body int
	parts      [][]byte // what is left to send
	left       int
	begun      bool
	sent       func() // may be nil; is called before the other end can have it whole
}

func newParcel(id uint32, head []byte, body [][]byte) *parcel {
	size := Body(body).Len()
	return &parcel{id: id, head: len(head), body: size, left: len(head) + size, parts: append([][]byte{head}, body...)}
}

func (p *parcel) lane() int {
	switch size := p.head + p.body; {
	case size <= shortMessage:
		return laneShort
	case size <= middleMessage:
		return laneMiddle
	}
	return laneLong
}

// cut appends the next frame, and returns how many of the message's bytes it has.
func (p *parcel) cut(buf []byte) ([]byte, int) {
	size := min(p.left, maxPayload)
	if p.begun {
		buf = appendHeader(buf, frameMore, p.id, size)
	} else {
		buf = appendHeader(buf, frameBegin, p.id, beginHeader+size)
		buf = binary.BigEndian.AppendUint32(binary.BigEndian.AppendUint32(buf, uint32(p.head)), uint32(p.body))
	}
	p.begun, p.left = true, p.left-size
	for need := size; need > 0; {
		n := min(need, len(p.parts[0]))
		buf, p.parts[0], need = append(buf, p.parts[0][:n]...), p.parts[0][n:], need-n
		if len(p.parts[0]) == 0 {
			p.parts = p.parts[1:]
		}
	}
	return buf, size
}

// An outbox decides what is written next. It is safe for concurrent use.
type outbox struct {
	wake    chan struct{}
	beatDue atomic.Bool

	mu      sync.Mutex // is held while a parcel's bytes are read
	waiting [lanes][]*parcel
	cancels []uint32
	window  window
}

func newOutbox() *outbox { return &outbox{wake: make(chan struct{}, 1)} }

func (o *outbox) signal() {
	select {
	case o.wake <- struct{}{}:
	default:
	}
}

func (o *outbox) beat() {
	o.beatDue.Store(true)
	o.signal()
}

func (o *outbox) post(p *parcel) {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.waiting[p.lane()] = append(o.waiting[p.lane()], p)
	o.signal()
}

// withdraw ends all reading of a parcel's bytes, whose memory may be given to a file's plain text next. It reports
// whether the other end has heard of it, and if so has that told to give up.
func (o *outbox) withdraw(p *parcel) (begun bool) {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.waiting[p.lane()] = slices.DeleteFunc(o.waiting[p.lane()], func(other *parcel) bool { return other == p })
	if p.begun {
		o.cancels = append(o.cancels, p.id)
		o.signal()
	}
	return p.begun
}

func (o *outbox) whollySent(p *parcel) bool {
	o.mu.Lock()
	defer o.mu.Unlock()
	return p.left == 0
}

// fill appends the frames that may go now, one from each lane in turn.
func (o *outbox) fill(buf []byte) []byte {
	o.mu.Lock()
	defer o.mu.Unlock()
	for _, id := range o.cancels {
		buf = appendHeader(buf, frameCancel, id, 0)
	}
	o.cancels = nil
	for before := -1; len(buf) > before && len(buf) < batchBytes; {
		before = len(buf)
		open := o.window.open()
		for lane := range o.waiting {
			if len(o.waiting[lane]) > 0 && (open || lane == laneShort) {
				buf = o.cutFrom(lane, buf)
			}
		}
	}
	return buf
}

func (o *outbox) cutFrom(lane int, buf []byte) []byte {
	p := o.waiting[lane][0]
	buf, size := p.cut(buf)
	o.window.spend(size, lane != laneShort)
	if p.left == 0 {
		o.waiting[lane] = slices.Delete(o.waiting[lane], 0, 1)
		if p.sent != nil {
			p.sent()
		}
	}
	return buf
}

// acknowledge takes the other end's count of bytes, and reports whether a long message has got further.
func (o *outbox) acknowledge(count uint64) bool {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.signal()
	return o.window.acknowledge(count)
}

const (
	leastWindow = 128 << 10
	mostWindow  = 16 << 20
	queueFor    = 150 * time.Millisecond
)

// A window lets only so much be under way as the link has lately carried in two round trips and a moment. ssh and the
// kernel would take megabytes, behind which a short call waits for seconds on a slow link.
type window struct {
	sent, acked uint64
	bulkEnd     uint64  // where the last byte of a long message lies
	recent      float64 // bytes acknowledged, the older the less
	recentAt    time.Time

	roundTrip time.Duration // the least that was seen
	timedEnd  uint64        // 0, or the byte whose trip is being timed
	timedAt   time.Time
}

func (w *window) open() bool {
	return w.sent-w.acked < uint64(min(max(w.recent, leastWindow), mostWindow))
}

func (w *window) spend(size int, bulk bool) {
	if bulk && w.acked >= w.bulkEnd {
		w.recentAt = time.Now() // a pause says nothing of the link
	}
	w.sent += uint64(size)
	if !bulk {
		return
	}
	w.bulkEnd = w.sent
	if w.timedEnd == 0 && size >= beatAfter { // which is acknowledged at once
		w.timedEnd, w.timedAt = w.sent, time.Now()
	}
}

func (w *window) acknowledge(count uint64) (bulk bool) {
	count = min(count, w.sent)
	if count <= w.acked {
		return false
	}
	now := time.Now()
	if w.timedEnd != 0 && count >= w.timedEnd {
		if trip := now.Sub(w.timedAt); w.roundTrip == 0 || trip < w.roundTrip {
			w.roundTrip = trip
		}
		w.timedEnd = 0
	}
	bulk = w.acked < w.bulkEnd
	if bulk {
		age := now.Sub(w.recentAt).Seconds() / (queueFor + 2*w.roundTrip).Seconds()
		w.recent, w.recentAt = w.recent*math.Exp(-age)+float64(count-w.acked), now
	}
	w.acked = count
	return bulk
}
