package bucket

import (
	"errors"
	"io/fs"
	"net/http"
	"strings"
	"sync/atomic"
	"testing"

	"crfs/blockstore/internal/member"
	"crfs/internal/disk"
	"crfs/test/buckets"
)

func TestABucketThatWasEmptiedOrSetBackAcknowledgesNothing(t *testing.T) {
	for name, lost := range map[string]func(side) string{
		"emptied":  func(side) string { return "" },
		"set back": func(s side) string { return s.disk.me.id.String() },
	} {
		m := furnished(t)
		s := connect(t, m, "here")
		must(t, s.commit("a", true))
		for _, key := range m.Keys(lost(s)) {
			m.Delete(key)
		}
		if err := s.commit("b", false); err == nil || errors.Is(err, fs.ErrNotExist) || s.Live() {
			t.Errorf("a commit to a bucket that was %s gives %v", name, err)
		}
		s.crash()
	}
}

func TestAWriterGoesOnThoughItIsNotListedYet(t *testing.T) {
	m := furnished(t)
	s := connect(t, m, "here")
	must(t, s.commit("a", true))
	blind(m, s)
	must(t, s.commit("b", false))
}

func TestATakeoverMissesNoCommitThatTheStoreHasNotRead(t *testing.T) {
	for name, c := range map[string]struct{ before, after func(side) }{
		"a later file":  {before: func(first side) { must(t, first.CreateFile("journal/0", pages("copied"))) }, after: func(side) {}},
		"a new listing": {before: func(side) {}, after: func(second side) { second.Lacks("journal/none") }},
	} {
		m := furnished(t)
		first := connect(t, m, "first")
		must(t, first.commit("a", true))
		c.before(first)
		second := connect(t, m, "second")
		second.expect(segment, "a")
		must(t, first.commit("b", false))
		c.after(second)
		if second.disk.Claim(true) == nil {
			t.Errorf("%s hides an acknowledged commit from a takeover", name)
		}
	}
}

// A writer may give up at any request of a replacement, and the next may clear up before that lands.
func TestAReplacementThatLandsLateLeavesAWholeShard(t *testing.T) {
	for nth := range int64(2) {
		m := furnished(t)
		s := connect(t, m, "here")
		must(t, s.disk.Claim(false))
		var puts atomic.Int64
		var late atomic.Pointer[buckets.Request]
		m.Fail(func(w http.ResponseWriter, r buckets.Request) bool {
			return r.Verb == "PUT" && puts.Add(1) == nth+1 && late.CompareAndSwap(nil, &r) && buckets.Refuse(w, 400, "GivenUp")
		})
		must(t, s.disk.Put(member.Put{Name: shard + ".tmp", Pages: pages("old"), Shard: true}))
		err := s.Rename(member.Rename{From: shard + ".tmp", To: shard})
		if (err == nil) != (late.Load() == nil) {
			t.Fatalf("the replacement gives %v", err)
		}
		s.crash()
		m.Fail(nil)
		s = connect(t, m, "here")
		must(t, s.Remove(shard+".tmp"))
		s.outwait()
		if r := late.Load(); r != nil {
			m.Put(r.Key, r.Data)
		}
		s.names("shards/0")
		s.outwait()
		s.expect(shard, "old")
		s.crash()
	}
}

// A server checks what it reads, so rot shows as an error, and not as wrong bytes.
func TestAnObjectThatTheServerCannotGiveCostsOnlyItself(t *testing.T) {
	m := furnished(t)
	s := connect(t, m, "here")
	must(t, s.shard("shards/0/2.00", "sound"))
	m.Fail(func(w http.ResponseWriter, r buckets.Request) bool {
		return r.Verb == "GET" && strings.Contains(r.Key, shard) && buckets.Refuse(w, 403, "InvalidObjectState")
	})
	if _, err := s.ReadFile(shard, disk.PageSize); err == nil || member.Unsound(err) || !s.Live() {
		t.Fatalf("a read gives %v, and the member is there: %v", err, s.Live())
	}
	s.expect("shards/0/2.00", "sound")
	m.Fail(nil)
	s.expect(shard, "old")
}
