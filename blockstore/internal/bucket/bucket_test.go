package bucket

import (
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"net/http"
	"slices"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"crfs/blockstore/internal/member"
	"crfs/internal/disk"
	"crfs/internal/s3"
	"crfs/test/buckets"
)

const (
	label   = "crfs.label"
	segment = "journal/1"
	shard   = "shards/0/1.00"
	long    = time.Hour // a grace that no test outlasts
)

func must(t *testing.T, errs ...error) {
	t.Helper()
	if err := errors.Join(errs...); err != nil {
		t.Fatal(err)
	}
}

// A side is one host's connection to the bucket.
type side struct {
	*member.Conn
	t      *testing.T
	disk   *Disk
	dialer member.Dialer
}

func newBucket(t *testing.T) *buckets.Mock {
	buckets.UseKeys(t)
	t.Setenv(ForkVariable, "")
	return buckets.NewMock(t)
}

func dial(t *testing.T, m *buckets.Mock, host string) side {
	t.Helper()
	log := slog.New(slog.DiscardHandler)
	h := Host{Client: s3.NewClient(s3.Settings{Endpoint: m.URL}), Timeout: time.Minute, Log: log, Identity: Identity{Name: host, Machine: host}, Grace: long}
	dialer := member.Dialer{Host: h, Log: log}
	c, err := dialer.Open("s3://" + buckets.Name + "/p")
	must(t, err)
	s := side{c, t, c.Disk().(*Disk), dialer}
	t.Cleanup(s.crash)
	return s
}

// connect looks at the bucket as a survey does.
func connect(t *testing.T, m *buckets.Mock, host string) side {
	t.Helper()
	s := dial(t, m, host)
	must(t, s.disk.Lock())
	s.names("journal")
	return s
}

// furnished returns a bucket with a label, a segment and a shard, that nobody holds.
func furnished(t *testing.T) *buckets.Mock {
	m := newBucket(t)
	s := connect(t, m, "maker")
	must(t, s.ReplaceFile(label, pages("label")), s.commit("a", true), s.shard(shard, "old"))
	s.leave()
	return m
}

func pages(text string) [][]byte { return [][]byte{[]byte(text)} }

func (s side) crash() { s.Close(member.ErrReleased) }
func (s side) leave() { s.dialer.Release(s.Conn) }

// outwait acts as if the grace had passed.
func (s side) outwait() { s.disk.reap(s.disk.life, 0) }

func (s side) commit(text string, fresh bool) error {
	return s.Append(member.Append{Name: segment, Fresh: fresh, Pages: pages(text)})
}

func (s side) shard(name, text string) error {
	return errors.Join(s.disk.Put(member.Put{Name: name, Pages: pages(text), Shard: true}), s.SyncName(name))
}

func (s side) names(folder string) string {
	s.t.Helper()
	names, err := s.List(folder)
	must(s.t, err)
	return strings.Join(names, " ")
}

func (s side) expect(name, want string) {
	s.t.Helper()
	if got, err := s.ReadFile(name, disk.PageSize); err != nil || string(got) != want {
		s.t.Fatalf("%s holds %q, want %q: %v", name, got, want, err)
	}
}

func isHeld(err error) bool { return errors.As(err, new(member.HeldError)) }

func TestFilesOutlastACrashOnlyAsFarAsTheyWereFinished(t *testing.T) {
	m := furnished(t)
	s := connect(t, m, "here")
	part := func(name string, off int64, text string) error {
		return s.disk.Put(member.Put{Name: name, Offset: off, Pages: pages(text)})
	}
	must(t, s.commit("b", true), s.commit("cd", false), s.commit("e", false), s.ReplaceFile(label, pages("new")),
		part("checkpoints/1.tmp", 0, "one"), part("checkpoints/1.tmp", 3, "two"), s.Rename(member.Rename{From: "checkpoints/1.tmp", To: "checkpoints/1"}),
		part("checkpoints/2.tmp", 0, "half"), part(shard+".tmp", 0, "half"),
		s.CreateFile("journal/0.staged", pages("staged")), s.Rename(member.Rename{From: "journal/0.staged", To: "journal/0"}), s.CreateFile("journal/marker", nil))
	if part("checkpoints/3.tmp", 3, "two") == nil {
		t.Error("a part was taken without its start")
	}
	s.outwait()
	s.crash()
	s = connect(t, m, "here")
	for name, want := range map[string]string{segment: "bcde", label: "new", "checkpoints/1": "onetwo", shard: "old", "journal/0": "staged", "journal/marker": ""} {
		s.expect(name, want)
	}
	for folder, want := range map[string]string{".": "checkpoints crfs.label journal shards", "journal": "0 1 marker", "checkpoints": "1 2.tmp", "shards/0": "1.00 1.00.tmp"} {
		if got := s.names(folder); got != want {
			t.Errorf("%s has %q, want %q", folder, got, want)
		}
	}
	buf := make([]byte, 2)
	if n, err := s.ReadAt("checkpoints/1", buf, 2); err != nil || string(buf[:n]) != "et" {
		t.Errorf("read %q across two parts: %v", buf[:n], err)
	}
	must(t, s.Remove(shard+".tmp"))
	s.outwait()
	s.expect(shard, "old")
	if got := len(m.Keys("shards/")) + len(m.Keys("crfs.label")); got != 2 {
		t.Errorf("needless objects are left: %q", m.Keys(""))
	}
}

func TestRangesThatTouchCostOneRequest(t *testing.T) {
	m := furnished(t)
	s := connect(t, m, "here")
	s.expect(shard, "old")
	before, r := len(m.Requests()), &member.Read{Name: shard}
	for off := range int64(4) {
		r.Ranges = append(r.Ranges, member.Range{Offset: off, Pages: pages("?")})
	}
	got, err := s.Read(r)
	must(t, err)
	if made := m.Requests()[before:]; len(made) != 1 || string(r.Ranges[2].Pages[0]) != "d" || got[2].Bytes != 1 || got[3].Bytes != 0 {
		t.Errorf("%q gave %v", made, got)
	}
}

func TestALostCommitLeavesAHoleAndHidesNoLaterOne(t *testing.T) {
	m := furnished(t)
	s := connect(t, m, "here")
	must(t, s.commit("a", true), s.commit("b", false), s.commit("c", false))
	s.leave()
	m.Delete(m.Keys(".a0000000001")[0])
	connect(t, m, "here").expect(segment, "a\x00c")
}

func TestAFailureTakesTheMemberAwayAndBlamesNoFile(t *testing.T) {
	m := furnished(t)
	for code, status := range map[string]int{"AccessDenied": 403, "NoSuchBucket": 404} {
		for _, verb := range []string{"GET", "LIST"} {
			m.Fail(nil)
			s := connect(t, m, "here")
			m.Fail(func(w http.ResponseWriter, r buckets.Request) bool {
				return r.Verb == verb && buckets.Refuse(w, status, code)
			})
			if _, err := s.ReadFile(shard, disk.PageSize); err == nil || errors.Is(err, fs.ErrNotExist) || s.ReadFailed(err) || s.Live() {
				t.Errorf("%s to %s gives %v", code, verb, err)
			}
		}
	}
	m.Fail(nil)
	s := connect(t, m, "here")
	must(t, s.disk.Claim(false))
	m.Fail(func(w http.ResponseWriter, r buckets.Request) bool {
		return r.Verb == "PUT" && buckets.Refuse(w, 507, "XMinioStorageFull")
	})
	if err := s.shard("shards/0/2.00", "new"); !errors.Is(err, syscall.ENOSPC) || !s.Live() || !s.Lacks("shards/0/2.00") {
		t.Errorf("a full bucket gives %v", err)
	}
	s.disk.full.until = time.Now().Add(long)
	before := len(m.Requests())
	if err := s.shard("shards/0/2.00", "new"); !errors.Is(err, syscall.ENOSPC) || len(m.Requests()) > before {
		t.Errorf("the next try gives %v, and costs %q", err, m.Requests()[before:])
	}
}

func TestRequestsThatLandLateHarmNothing(t *testing.T) {
	m := furnished(t)
	var mu sync.Mutex
	var late []buckets.Request
	delay := func(w http.ResponseWriter, r buckets.Request) bool {
		if r.Verb != "PUT" && r.Verb != "DELETE" {
			return false
		}
		mu.Lock()
		defer mu.Unlock()
		late = append(late, r)
		return buckets.Refuse(w, 400, "GivenUp")
	}
	for _, work := range []func(side){
		func(s side) { _ = s.commit("late", false) },
		func(s side) { _ = s.commit("late", true) },
		func(s side) { _ = s.ReplaceFile(label, pages("late")) },
		func(s side) { _ = s.shard(shard, "late") },
		func(s side) { must(t, s.Remove(shard)); s.outwait() },
	} {
		s := connect(t, m, "here")
		must(t, s.commit("a", true))
		m.Fail(delay)
		work(s)
		s.crash()
		m.Fail(nil)
	}
	s := connect(t, m, "here")
	must(t, s.commit("a", true), s.commit("b", false), s.ReplaceFile(label, pages("new")), s.shard(shard, "new"))
	s.outwait()
	s.leave()
	mu.Lock()
	defer mu.Unlock()
	for _, r := range late {
		if r.Verb == "PUT" {
			m.Put(r.Key, r.Data)
		} else {
			m.Delete(r.Key)
		}
	}
	s = connect(t, m, "here")
	s.expect(segment, "ab")
	s.expect(label, "new")
	s.expect(shard, "new")
	must(t, s.disk.Claim(false))
	s.names("shards/0") // as the store does after each start
	s.outwait()
	if left := len(m.Keys("p/")) - len(m.Keys(writersDir)); len(late) < 5 || left != 4 {
		t.Errorf("%d requests were late, and the bucket holds %q", len(late), m.Keys(""))
	}
}

func TestASecondWriterIsRefusedUntilTheFirstHasGone(t *testing.T) {
	m := furnished(t)
	first := connect(t, m, "first")
	must(t, first.commit("a", true))
	if err := dial(t, m, "first").disk.Lock(); !errors.Is(err, disk.ErrLocked) {
		t.Fatalf("a second process gets %v", err)
	}
	if alias := connect(t, m.Serve(), "first"); !isHeld(alias.disk.Claim(false)) {
		t.Fatal("a process that knows the server by another name may write")
	}
	second, keys := connect(t, m, "second"), m.Keys("")
	if err := second.commit("x", true); !isHeld(err) || !strings.Contains(err.Error(), `"first"`) || !slices.Equal(keys, m.Keys("")) {
		t.Fatalf("a second host gets %v", err)
	}
	requests := len(m.Requests())
	if !isHeld(second.disk.Claim(false)) || !second.Measure() || !first.Measure() || len(m.Requests()) != requests {
		t.Errorf("waiting costs %q", m.Requests()[requests:])
	}
	second.expect(shard, "old")

	must(t, first.commit("b", false))
	if err := second.disk.Claim(true); err == nil || second.Live() {
		t.Fatalf("force on an outdated view gives %v", err)
	}
	must(t, first.commit("c", false))
	first.crash()
	first = connect(t, m, "first")
	must(t, first.commit("abc", true))
	first.leave()
	must(t, connect(t, m, "second").disk.Claim(false))
}

func TestOfWritersThatRaceAtMostOneWrites(t *testing.T) {
	for range 10 {
		m := furnished(t)
		sides := []side{connect(t, m, "a"), connect(t, m, "b"), connect(t, m, "c")}
		errs := make([]error, len(sides))
		sides[0].Run.Parallel(len(sides), func(i int) { errs[i] = sides[i].commit(fmt.Sprint(i), true) })
		winner := slices.Index(errs, nil)
		if winner >= 0 && slices.Contains(errs[winner+1:], nil) {
			t.Fatalf("two have committed: %v", errs)
		}
		for _, s := range sides {
			s.leave()
		}
		next := connect(t, m, "d")
		if winner >= 0 {
			next.expect(segment, fmt.Sprint(winner))
		}
		must(t, next.disk.Claim(false))
	}
}

func TestAWriterThatWasOustedAcknowledgesAndDeletesNothing(t *testing.T) {
	m := furnished(t)
	for _, work := range []func(side) bool{
		func(s side) bool { return s.commit("b", false) == nil },
		func(s side) bool { must(t, s.Remove(shard)); s.outwait(); return s.Live() },
	} {
		first := connect(t, m, "first")
		must(t, first.commit("a", true))
		second := connect(t, m, "second")
		must(t, second.disk.Claim(true), second.commit("ax", true))
		if work(first) {
			t.Fatal("the first goes on")
		}
		second.leave()
		next := connect(t, m, "next")
		next.expect(segment, "ax")
		next.expect(shard, "old")
		next.crash()
	}
	if len(m.Keys(parted)) > 0 {
		t.Error("a fork is kept though nothing was acknowledged on it")
	}
}

// blind keeps a mock from listing the objects of a writer.
func blind(m *buckets.Mock, to side) {
	m.Lag(func(key string) bool { return strings.Contains(key, to.disk.me.id.String()) })
}

func TestWritersThatCannotSeeEachOtherForkWithoutHarm(t *testing.T) {
	m := furnished(t)
	other := m.Serve()
	a := connect(t, m, "a")
	must(t, a.disk.Claim(false))
	blind(other, a)
	b := connect(t, other, "b")
	must(t, b.disk.Claim(false))
	blind(m, b)
	if b.disk.me.id.nonce < a.disk.me.id.nonce { // within a second, chance says who was first
		a, b = b, a
	}
	// Both use the same names, and each gives up what the other needs.
	must(t, a.commit("A", true), a.shard("shards/0/2.00", "A"), a.Remove(shard))
	must(t, b.commit("B", true), b.shard("shards/0/2.00", "B"), b.Remove(label))
	m.Lag(nil)
	other.Lag(nil)
	b.outwait()
	a.outwait()
	if b.commit("B", false) == nil {
		t.Error("the second goes on")
	}
	must(t, a.commit("A", false))
	a.leave()

	next := connect(t, m, "next")
	next.expect(segment, "AA")
	next.expect("shards/0/2.00", "A")
	next.expect(label, "label")
	must(t, next.commit("AAA", true), next.Remove(shard))
	next.outwait()
	next.leave()

	t.Setenv(ForkVariable, b.disk.me.id.String())
	fork := connect(t, m, "reader")
	fork.expect(segment, "B")
	fork.expect("shards/0/2.00", "B")
	fork.expect(shard, "old")
	if !isHeld(fork.disk.Claim(true)) {
		t.Error("a fork takes writes")
	}

	t.Setenv(ForkVariable, dropForks)
	next = connect(t, m, "next")
	must(t, next.Remove(shard))
	next.names("journal")
	next.outwait()
	next.expect(segment, "AAA")
	next.expect("shards/0/2.00", "A")
	if left := m.Keys("~" + b.disk.me.id.String()); len(left) > 0 || len(m.Keys(shard)) > 0 {
		t.Errorf("the fork has left %q", m.Keys(""))
	}
}

func TestCommitsThatATakeoverDidNotSeeAreKept(t *testing.T) {
	m := furnished(t)
	first := connect(t, m, "first")
	must(t, first.commit("a", true))
	second := connect(t, m.Serve(), "second")
	must(t, second.disk.Claim(true))
	blind(m, second)
	must(t, first.commit("b", false), second.commit("ax", true), second.Remove(shard))
	m.Lag(nil)
	first.leave()
	second.outwait()
	second.expect(segment, "ax")
	t.Setenv(ForkVariable, first.disk.me.id.String())
	fork := connect(t, m, "reader")
	fork.expect(segment, "ab")
	fork.expect(shard, "old")
}

func TestDeletingTheRecordsRollsNothingBack(t *testing.T) {
	m := furnished(t)
	first := connect(t, m, "first")
	must(t, first.commit("b", true))
	for _, key := range m.Keys(writersDir + first.disk.me.id.String()) {
		m.Delete(key)
	}
	second := connect(t, m, "second")
	second.expect(segment, "b")
	if !isHeld(second.disk.Claim(false)) {
		t.Fatal("a writer without records is taken to be gone")
	}
	must(t, second.disk.Claim(true), second.commit("bx", true))
	if first.commit("c", false) == nil {
		t.Error("the first goes on")
	}
}

func TestShortSpellsPassTheirDeletingOnAndLeaveFewRecords(t *testing.T) {
	m := furnished(t)
	s := connect(t, m, "a")
	must(t, s.Remove(shard))
	s.leave()
	if len(m.Keys(shard)) != 1 {
		t.Fatal("a shard was deleted before a rival could be seen")
	}
	for i := range 2 * keptWriters {
		s = connect(t, m, fmt.Sprint(i))
		if !s.Lacks(shard) {
			t.Fatal("a removed file is back")
		}
		must(t, s.commit("a", true))
		s.outwait()
		s.leave()
	}
	if len(m.Keys("p/")) != 2+3*keptWriters {
		t.Errorf("the bucket holds %q", m.Keys(""))
	}
	s = connect(t, m, "last")
	must(t, s.Wipe())
	s.leave()
	if len(m.Keys("")) > 0 {
		t.Errorf("a wipe has left %q", m.Keys(""))
	}
}

func TestDeadShardsGoWithoutAnotherCommit(t *testing.T) {
	m := furnished(t)
	s := connect(t, m, "here")
	s.disk.host.Grace = 10 * time.Millisecond
	must(t, s.Remove(shard))
	for deadline := time.Now().Add(time.Minute); len(m.Keys(shard)) > 0; time.Sleep(5 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatal("the shard stays")
		}
	}
}

func TestALaterLayoutIsRefused(t *testing.T) {
	m := furnished(t)
	m.Put("p/"+writersDir+"layout-2", nil)
	if _, err := dial(t, m, "here").List("."); err == nil || !strings.Contains(err.Error(), "layout-2") {
		t.Errorf("listing gives %v", err)
	}
}
