package placement

import (
	"cmp"
	"slices"

	"crfs/coding"
)

// Queues lay files so that each lies on one member. Each member has a queue of files, and a stripe takes the next
// bytes of k queues as its data shards. No queue that is at most a k-th of them all is left over.
type Queues struct {
	Rule Rule
	// Column returns the data in a full data shard of a code, and the steps in which that may be less.
	Column func(coding.Spec) (full, step int64)
	Takers []Queue // by id

	last []MemberID // had the last row's data
}

// A Queue is one member's.
type Queue struct {
	ID    MemberID
	Room  int64 // for shards
	Bytes int64 // of files that are to lie on it
}

// A Row is one stripe. Its members hold its first data shards, and the others are padding.
type Row struct {
	Code    coding.Spec
	Column  int64 // the data in each
	Members []MemberID
}

// ShardBytes returns about the size of each of its shards.
func (r Row) ShardBytes() int64 {
	return r.Column * int64(r.Code.Alpha()*r.Code.K) / int64(r.Code.Sources())
}

// Of returns a member's queue, or nil.
func (q *Queues) Of(id MemberID) *Queue {
	if i := slices.IndexFunc(q.Takers, func(t Queue) bool { return t.ID == id }); i >= 0 {
		return &q.Takers[i]
	}
	return nil
}

// Measure takes over the room of other queues, and reports whether they are of the same members and rule.
func (q *Queues) Measure(now *Queues) bool {
	if q.Rule != now.Rule || !slices.EqualFunc(q.Takers, now.Takers, func(a, b Queue) bool { return a.ID == b.ID }) {
		return false
	}
	for i, t := range now.Takers {
		q.Takers[i].Room = t.Room
	}
	return true
}

func (q *Queues) fullRow(code coding.Spec) Row {
	full, _ := q.Column(code)
	return Row{Code: code, Column: full}
}

func (q *Queues) shard() int64 { return q.fullRow(q.Rule.Code).ShardBytes() }

// workingShards is the room that laying needs on a member, as the stripes that it empties go only after several rows.
const workingShards = 6

// Lacks returns the room that each of so many members must have for laying, if they have not. Else it returns zeros.
func (q *Queues) Lacks() (members int, room int64) {
	members, room = q.Rule.Narrowest(), workingShards*q.shard()
	if q.slots(func(t Queue) bool { return t.Room >= room }) >= members {
		return 0, 0
	}
	return members, room
}

func (q *Queues) slots(match func(Queue) bool) int {
	return slots(q.Rule.Spreading, q.Rule.Code.Tolerance(), q.Takers, match)
}

// overDomain reports whether so many more bytes would leave a member's domain with more than its share of a total, at m shards of a code's n.
func (q *Queues) overDomain(id MemberID, bytes, total int64, code coding.Spec) bool {
	var queued int64
	for _, t := range q.Takers {
		if q.Rule.Spreading.together(t.ID, id) {
			queued += t.Bytes
		}
	}
	return queued > 0 && queued+bytes > total/int64(code.N)*int64(code.Tolerance())
}

// Working returns that room as bytes of data.
func (q *Queues) Working() int64 {
	row := q.fullRow(q.Rule.Code)
	return workingShards * row.Column * int64(row.Code.K)
}

// roomy returns the queues whose members can take a shard.
func (q *Queues) roomy() []Queue {
	least := q.shard()
	return slices.DeleteFunc(slices.Clone(q.Takers), func(t Queue) bool { return t.Room < least })
}

// Code returns that of a whole row, and false if too few members have room for one.
func (q *Queues) Code() (coding.Spec, bool) {
	least := q.shard()
	roomy := q.slots(func(t Queue) bool { return t.Room >= least })
	code := q.Rule.At(roomy)
	return code, roomy >= code.N
}

// Stays reports whether a file that has begun on a member goes on there: that has room, or no other has it to spare for so many bytes.
func (q *Queues) Stays(id MemberID, size int64) bool {
	roomy := q.roomy()
	return slices.ContainsFunc(roomy, func(t Queue) bool { return t.ID == id }) ||
		q.Of(id) != nil && !slices.ContainsFunc(roomy, func(t Queue) bool { return t.Room >= size+workingShards*q.shard() })
}

// Add puts a file on a queue, given the bytes of all that are to be laid together, and returns its member, or 0
// if none has room. Files should come the largest first. serial breaks ties.
func (q *Queues) Add(size, total int64, serial uint64) MemberID {
	code, ok := q.Code()
	if !ok {
		return 0
	}
	roomy := q.roomy()
	turn := int(serial % uint64(len(roomy)))
	roomy = slices.Concat(roomy[turn:], roomy[:turn])
	// A member also takes parity in the rows that have none of its data.
	left := func(t Queue) int64 { return t.Room - (t.Bytes+size)/int64(code.K)*int64(code.N) }
	rank := func(t Queue) (rank int) {
		if left(t) < 0 {
			rank += 2
		}
		if t.Bytes > 0 && t.Bytes+size/2 > total/int64(code.N) || q.overDomain(t.ID, size/2, total, code) {
			rank++
		}
		return rank
	}
	best := slices.MinFunc(roomy, func(a, b Queue) int {
		order := cmp.Compare(rank(a), rank(b))
		if order == 0 && rank(a) == 0 && len(roomy) > code.N {
			return cmp.Compare(left(b), left(a)) // as for any stripe, the emptiest go first
		}
		return cmp.Or(order, cmp.Compare(a.Bytes, b.Bytes))
	})
	q.Of(best.ID).Bytes += size
	return best.ID
}

// Next returns the next row. With toTheEnd it goes on when fewer than k queues are left, at the price of more parity or of padding.
func (q *Queues) Next(toTheEnd bool) (Row, bool) {
	code, ok := q.Code()
	active := slices.DeleteFunc(q.roomy(), func(t Queue) bool { return t.Bytes == 0 })
	slices.SortStableFunc(active, func(a, b Queue) int { return cmp.Compare(b.Bytes, a.Bytes) })
	active = admitted(q.Rule.Spreading, code.Tolerance(), active, func(t Queue) int64 { return t.Bytes }, nil)
	if !ok || len(active) == 0 || len(active) < code.K && !toTheEnd {
		return Row{}, false
	}
	if len(active) < code.K {
		code = q.Rule.At(len(active) + code.Tolerance())
	}
	row := q.fullRow(code)
	if q.goesOn(active, row) {
		row.Members = q.last
		return row, true
	}
	active = active[:min(len(active), code.K)]
	for _, t := range active {
		row.Members = append(row.Members, t.ID)
	}
	if len(active) < code.K {
		return q.Shorten(row, active[0].Bytes), true
	}
	return q.Shorten(row, active[code.K-1].Bytes), true
}

// goesOn reports whether the last row's members can fill another, and no other queue would be left over for it.
// A member that takes no parity between a file's shards reads them without a seek.
func (q *Queues) goesOn(active []Queue, row Row) bool {
	var total, longestOther int64
	able := 0
	for _, t := range active {
		total += t.Bytes
		if !slices.Contains(q.last, t.ID) {
			longestOther = max(longestOther, t.Bytes)
		} else if t.Bytes >= row.Column {
			able++
		}
	}
	return able == row.Code.K && able == len(q.last) && longestOther <= total/int64(row.Code.K)-row.Column
}

// Shorten returns a row whose columns are no longer than so many bytes need.
func (q *Queues) Shorten(row Row, bytes int64) Row {
	_, step := q.Column(row.Code)
	row.Column = min(row.Column, max(1, (bytes+step-1)/step)*step)
	return row
}

// Take counts a row as written. laid says how many bytes each of its members had for it.
func (q *Queues) Take(row Row, laid func(MemberID) int64) {
	others := slices.DeleteFunc(slices.Clone(q.Takers), func(t Queue) bool { return slices.Contains(row.Members, t.ID) })
	slices.SortStableFunc(others, func(a, b Queue) int { return cmp.Compare(b.Room, a.Room) })
	others = admitted(q.Rule.Spreading, row.Code.Tolerance(), others, func(t Queue) int64 { return t.Room }, row.Members)
	for _, t := range others[:min(len(others), row.Code.N-len(row.Members))] {
		q.Of(t.ID).Room -= row.ShardBytes()
	}
	for _, id := range row.Members {
		t := q.Of(id)
		t.Room, t.Bytes = t.Room-row.ShardBytes(), max(0, t.Bytes-laid(id))
	}
	q.last = row.Members
}

// Excess returns how much more room it takes to empty all queues than their data would in whole rows, in bytes of data.
// It takes the members' room to stay as it is, since each row frees about what it takes.
func (q *Queues) Excess() (bytes int64, possible bool) {
	whole, _ := q.Code()
	trial := *q
	trial.Takers = slices.Clone(q.Takers)
	for _, t := range q.Takers {
		bytes -= t.Bytes
	}
	for row, ok := trial.Next(true); ok; row, ok = trial.Next(true) {
		bytes += DataIn(whole, row.ShardBytes()*int64(row.Code.N)/int64(whole.N))
		trial.Take(row, func(MemberID) int64 { return row.Column })
		trial.Measure(q)
	}
	return bytes, !slices.ContainsFunc(trial.Takers, func(t Queue) bool { return t.Bytes > 0 })
}
