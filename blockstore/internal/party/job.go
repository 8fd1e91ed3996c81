package party

import (
	"fmt"
	"slices"
	"sync"
	"sync/atomic"

	lru "github.com/hashicorp/golang-lru/v2"

	"crfs/blockstore/internal/member"
	"crfs/blockstore/internal/peer"
	"crfs/blockstore/internal/sketch"
	"crfs/coding"
	"crfs/internal/disk"
	"crfs/internal/wire"
)

// Roles rotate, so one rebuild goes round a few scripts for each shard of its code.
var scripts, _ = lru.New[Plan, *coding.Script](64) // fails only for a size below 1

// planning bounds the memory that working out scripts takes.
var planning sync.Mutex

// Script returns the script that the plan names, or nil if the code has none such.
func (p Plan) Script() (*coding.Script, error) {
	planning.Lock()
	defer planning.Unlock()
	if script, ok := scripts.Get(p); ok {
		return script, nil
	}
	code, err := coding.New(p.Code)
	if err != nil {
		return nil, err
	}
	hosts := make([]int, 2*p.Code.N)
	for party := range hosts {
		hosts[party] = int(p.Hosts[party])
	}
	script, err := code.Script(p.Want, p.Available, hosts, p.Decoder)
	if err == nil {
		scripts.Add(p, script)
	}
	return script, err
}

// A job is one party's state in the repair of one stripe.
type job struct {
	*Order
	script *coding.Script
	port   peer.Port // nil if none was open at its beginning
	// steps counts those that have run. The slots that they filled are read without the lock.
	steps atomic.Int32

	mu       sync.Mutex // is held throughout a request that works on the job; taken before the host's
	shard    []byte     // the first α slots
	slots    [][]byte
	received [maxParties]int // by sender: how much of the present phase's message is here
	signed   bool
}

func newJob(o *Order) (*job, error) {
	script, err := o.Plan.Script()
	if err != nil {
		return nil, err
	}
	if script == nil || script.Slots[o.Party()] == 0 {
		return nil, fmt.Errorf("party %d has no part in such a repair of %v", o.Party(), o.Plan.Code)
	}
	return &job{Order: o, script: script}, nil
}

func (j *job) bytes() int64 {
	return int64(j.script.Slots[j.Party()]) * int64(j.File.shape().SubBytes())
}

func (j *job) begin(d member.Disk) error {
	size := j.File.shape().SubBytes()
	memory := disk.Buffer(int(j.bytes()))
	j.shard, j.slots = memory[:j.Plan.Code.Alpha()*size], slices.Collect(slices.Chunk(memory, size))
	if !j.Newcomer {
		if _, err := member.ReadShard(d, j.File.Header, j.File.Key, [][]byte{j.shard}); err != nil {
			return err
		}
	}
	j.step()
	return nil
}

// step runs the next step, and those after it that need no message.
func (j *job) step() {
	for {
		step := int(j.steps.Load())
		j.script.Run(j.Party(), step, j.slots)
		clear(j.received[:])
		j.steps.Add(1)
		if j.done() || len(j.incoming(step)) > 0 {
			return
		}
	}
}

func (j *job) done() bool { return int(j.steps.Load()) > len(j.script.Phases) }

// awaits reports whether the next step needs the messages of this phase.
func (j *job) awaits(phase int) bool { return !j.done() && int(j.steps.Load()) == phase+1 }

func (j *job) incoming(phase int) []coding.Message {
	return slices.DeleteFunc(slices.Clone(j.script.Phases[phase]), func(m coding.Message) bool { return m.To != j.Party() })
}

// outgoing returns a message to another party, or nil if there is none or it is not ready.
func (j *job) outgoing(p Post) [][]byte {
	if p.Phase >= min(int(j.steps.Load()), len(j.script.Phases)) {
		return nil
	}
	for _, m := range j.script.Phases[p.Phase] {
		if m.From == j.Party() && m.To == p.Party {
			return j.pick(m.Sent)
		}
	}
	return nil
}

func (j *job) pick(slots []int) [][]byte {
	symbols := make([][]byte, len(slots))
	for i, slot := range slots {
		symbols[i] = j.slots[slot]
	}
	return symbols
}

// within returns the parts of symbols that hold a range of their bytes, or nil unless they hold all of it.
func within(symbols [][]byte, offset, size int) (parts [][]byte) {
	for _, symbol := range symbols {
		skip := min(offset, len(symbol))
		if part := symbol[skip:min(skip+size, len(symbol))]; len(part) > 0 {
			parts, size = append(parts, part), size-len(part)
		}
		offset -= skip
	}
	if size > 0 {
		return nil
	}
	return parts
}

func (j *job) give(p Post, offset int, piece []byte) error {
	var parts [][]byte
	if j.awaits(p.Phase) && offset == j.received[p.Party] {
		for _, m := range j.incoming(p.Phase) {
			if m.From == p.Party {
				parts = within(j.pick(m.Received), offset, len(piece))
			}
		}
	}
	if parts == nil {
		return fmt.Errorf("no such piece of %v is awaited", p)
	}
	j.received[p.Party] += len(piece)
	for _, part := range parts {
		piece = piece[copy(part, piece):]
	}
	return nil
}

func (j *job) advance(phase int, w *wire.Writer) error {
	if !j.awaits(phase) {
		return fmt.Errorf("repair %x is not in phase %d", j.Job, phase)
	}
	messages := j.incoming(phase)
	size := func(m coding.Message) int { return len(m.Received) * len(j.slots[0]) }
	var fetches []peer.Fetch
	var fetched []coding.Message
	for _, m := range messages {
		if from, direct := j.Peers[m.From]; direct && j.port != nil && j.received[m.From] == 0 {
			fetches = append(fetches, peer.Fetch{From: from, Request: Post{j.Job, phase, j.Party()}.request(), Into: j.pick(m.Received)})
			fetched = append(fetched, m)
		}
	}
	if len(fetches) > 0 {
		for i, err := range j.port.Fetch(fetches) {
			if err == nil {
				j.received[fetched[i].From] = size(fetched[i])
			}
		}
	}
	var lacking Parties
	for _, m := range messages {
		if j.received[m.From] < size(m) {
			lacking = lacking.With(m.From)
		}
	}
	if lacking == 0 {
		j.step()
	}
	w.Uint(uint64(lacking))
	return nil
}

// sketch signs a new shard before it looks at it. So the sketch shows any change until then, and the checksums any later one.
func (j *job) sketch(seed sketch.Seed, slots int, w *wire.Writer) error {
	if !j.done() || slots > len(j.slots) {
		return fmt.Errorf("repair %x has not filled %d slots", j.Job, slots)
	}
	if j.Newcomer && !j.signed {
		j.File.Key.Sign(j.shard, 1)
		j.signed = true
	}
	w.Raw(sketch.Of(seed, j.File.shape().Pages, j.slots[:slots]...))
	w.Bool(j.File.Key.Verify(j.shard, 1))
	return nil
}

func (j *job) store(d member.Disk, keep int64, replace bool) error {
	if !j.signed {
		return fmt.Errorf("repair %x has no shard that was checked", j.Job)
	}
	return d.Put(member.ShardPut(j.File.Header, [][]byte{j.shard}, keep, replace))
}
