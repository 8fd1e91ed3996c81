package bucket

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"math"
	"regexp"
	"slices"
)

// writersDir holds the writers' records.
const writersDir = "crfs.writers/"

// A writer is known by its records, each of which is written once.
type writer struct{ id, parent writerID }

// The stages that a writer has records for.
const (
	claimed = "claimed" // it wants to write; the body is its claim
	begun   = "begun"   // it saw no rival after that, and may have written
	ended   = "ended"   // it writes no more; the body is what it left to be deleted
	parted  = "parted"  // it acknowledged commits that its successor had not seen
	dropped = "dropped" // it was on a fork, which the owner has given up
)

var stages = []string{claimed, begun, ended, parted, dropped}

type record struct {
	writer
	stage string
}

func (r record) key() string { return fmt.Sprintf("%s%s-%s.%s", writersDir, r.id, r.parent, r.stage) }

var recordKey = regexp.MustCompile(`^` + regexp.QuoteMeta(writersDir) + idPattern + `-` + idPattern + `\.(\w+)$`)

func parseRecord(key string) (record, error) {
	if m := recordKey.FindStringSubmatch(key); m != nil {
		r := record{writer{idOf(m[1], m[2]), idOf(m[3], m[4])}, m[5]}
		if slices.Contains(stages, r.stage) && r.id.generation > r.parent.generation {
			return r, nil
		}
	}
	return record{}, fmt.Errorf("it holds %.200q, which this crfs does not know; a later one may have written it", key)
}

// records are the sizes of all that are known. They make a tree, as each writer names the one that it followed.
type records map[record]int64

func (rs records) has(w writer, stage string) bool {
	_, ok := rs[record{w, stage}]
	return ok
}

// writers returns them oldest first.
func (rs records) writers() (all []writer) {
	for r := range rs {
		all = append(all, r.writer)
	}
	slices.SortFunc(all, func(a, b writer) int { return cmp.Or(a.id.compare(b.id), a.parent.compare(b.parent)) })
	return slices.Compact(all)
}

func (rs records) with(more records) records {
	all := records{}
	maps.Copy(all, rs)
	maps.Copy(all, more)
	return all
}

// A lineage says whose objects count.
type lineage struct {
	line  []writer // each followed the one before
	forks []writer // those with a history of their own, which is kept
	// hidden are the writers whose objects are no part of the line, each with whether they may be deleted.
	hidden map[writerID]bool
}

// tip returns the last writer of the line, if there is one.
func (l lineage) tip() writer {
	if len(l.line) == 0 {
		return writer{}
	}
	return l.line[len(l.line)-1]
}

// keeps reports whether a fork may need the objects of a writer.
func (l lineage) keeps(id writerID) bool {
	return slices.ContainsFunc(l.forks, func(f writer) bool { return id.generation <= f.id.generation })
}

// judge finds the line. Where two writers have followed one, it goes with the side that began first. All who see the same records agree.
func (rs records) judge() (l lineage) {
	const never = math.MaxUint64
	all := rs.writers()
	type branch struct {
		line  []writer // backwards
		began uint64
	}
	after := map[writerID]branch{} // the best that follows each writer
	for _, w := range slices.Backward(all) {
		b, followed := after[w.id]
		if rs.has(w, dropped) || !followed && rs.has(w, ended) && !rs.has(w, begun) { // it has withdrawn
			continue
		}
		delete(after, w.id)
		if b.line = append(b.line, w); rs.has(w, begun) {
			b.began = w.id.nonce
		} else if !followed {
			b.began = never
		}
		if rival, ok := after[w.parent]; !ok || b.began <= rival.began {
			after[w.parent] = b
		}
	}
	// What is left follows writers whose records were pruned. Any but the newest is a relic.
	for _, b := range after {
		if len(l.line) == 0 || b.line[0].id.compare(l.line[0].id) > 0 {
			l.line = b.line
		}
	}
	slices.Reverse(l.line)
	rs.sortOut(&l, all)
	return l
}

// sortOut says what the writers are to the line.
func (rs records) sortOut(l *lineage, all []writer) {
	l.hidden = map[writerID]bool{}
	for _, w := range all {
		switch online := slices.Contains(l.line, w); {
		case online && rs.has(w, parted):
			l.forks = append(l.forks, w)
		case online:
		case rs.has(w, dropped):
			l.hidden[w.id] = true
		case rs.has(w, begun) && len(l.line) > 0 && w.id.generation > l.line[0].parent.generation:
			l.forks, l.hidden[w.id] = append(l.forks, w), false
		}
	}
}

// upTo returns the lineage as the writer of that name left it.
func (rs records) upTo(name string) (l lineage, err error) {
	all := rs.writers()
	for _, w := range slices.Backward(all) {
		if w.id.String() == name || len(l.line) > 0 && w.id == l.line[0].parent {
			l.line = slices.Insert(l.line, 0, w)
		}
	}
	if len(l.line) == 0 {
		return l, errors.New("it has no fork of the name in " + ForkVariable)
	}
	rs.sortOut(&l, all)
	return l, nil
}
