package blockstore

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"slices"
	"strconv"
	"strings"

	"crfs/internal/disk"
)

// A finding is what a look into one directory showed.
type finding struct {
	*link
	state  State // Returned stands for any labelled directory until a pool has judged it
	err    error
	sound  bool     // both labels are there and agree
	shards bool     // it holds some
	rotten bool     // its journal has damage that no crash explains
	head   *segment // the newest of its journal, or nil
}

// litterNames are what filesystems and desktops leave on an empty disk.
var litterNames = []string{
	"lost+found", "System Volume Information", "$RECYCLE.BIN", "RECYCLER", ".DS_Store",
	".Trashes", "._.Trashes", ".fseventsd", ".Spotlight-V100", ".TemporaryItems",
	labelNames[0] + tempSuffix, labelNames[1] + tempSuffix,
}

func ignorable(name string) bool {
	return slices.Contains(litterNames, name) || strings.HasPrefix(name, ".Trash-")
}

// survey looks into all paths at once. It writes nothing, and locks those that belong to pool (any, if zero).
func (o *Options) survey(paths []string, pool PoolID) []*finding {
	found := make([]*finding, len(paths))
	o.parallel(len(paths), func(i int) {
		f := &finding{link: newLink(paths[i], o)}
		if f.state, f.err = f.examine(o.Host, pool); f.state != Returned && f.state != Blank {
			f.cut(errLetGo)
		}
		found[i] = f
	})
	return found
}

func (f *finding) examine(host disk.Host, pool PoolID) (State, error) {
	if err := f.open(host); err != nil {
		return Absent, err
	}
	names, err := f.list(".")
	if err != nil {
		return Absent, err
	}
	if names = slices.DeleteFunc(names, ignorable); len(names) == 0 {
		return Blank, nil
	}
	if err := f.identify(); !f.live() {
		return Absent, f.why()
	} else if errors.Is(err, errUnsupported) {
		return Foreign, err
	} else if err != nil && !errors.Is(err, errCorrupt) {
		return Absent, err
	} else if err != nil {
		return Occupied, fmt.Errorf("it holds %q and no readable label", names[0])
	}
	if pool != (PoolID{}) && f.label.pool != pool {
		return Foreign, fmt.Errorf("it belongs to pool %s", f.label.pool)
	}
	if err := f.do(f.dir.Lock); err != nil {
		return Duplicate, err
	}
	if err := f.findHead(); err != nil {
		return Absent, err
	}
	return Returned, nil
}

func (l *link) open(host disk.Host) error {
	return l.do(func() error {
		dir, err := host.Open(l.path)
		if err != nil {
			return err
		}
		info, err := dir.Probe()
		l.mu.Lock()
		defer l.mu.Unlock()
		if err != nil || !l.live() {
			return errors.Join(err, dir.Close())
		}
		l.dir, l.info = dir, info
		return nil
	})
}

// identify finds the label. Where its copies fail or disagree, the member's
// shards say whose they are, and failing that its journal does.
func (f *finding) identify() error {
	first, err1 := f.readLabel(labelNames[0])
	second, err2 := f.readLabel(labelNames[1])
	if err := errors.Join(err1, err2); errors.Is(err, errUnsupported) {
		return cmp.Or(unsupported(err1), err2)
	}
	witness := f.shardWitness()
	switch f.sound = err1 == nil && err2 == nil && first == second; {
	case f.sound || err1 == nil && err2 != nil:
		f.label = first
	case err2 == nil && err1 != nil:
		f.label = second
	case witness.member != 0:
		f.label = witness
	case f.identifyByPath():
	case err1 != nil && !errors.Is(err1, errCorrupt) && !errors.Is(err1, fs.ErrNotExist):
		return err1 // the disk may yet recover
	default:
		return errCorrupt
	}
	return nil
}

// identifyByPath takes the directory for the member that its own journal places there.
func (f *finding) identifyByPath() bool {
	if err := f.findHead(); err != nil || f.head == nil {
		return false
	}
	st := f.head.roster.find(func(st seat) bool { return st.path == f.path && !st.leaving })
	if st != nil {
		f.label = label{f.head.pool, st.id, st.token}
	}
	return st != nil
}

func unsupported(err error) error {
	if errors.Is(err, errUnsupported) {
		return err
	}
	return nil
}

// shardWitness returns the holder that one of the first few shard files names.
func (f *finding) shardWitness() label {
	const tries = 4
	// What cannot be listed or read gives no evidence, which is provided for.
	buckets, _ := f.list(shardDir)
	for _, bucket := range buckets {
		names, _ := f.list(shardDir + "/" + bucket)
		for _, name := range names[:min(tries, len(names))] {
			f.shards = true
			path := shardDir + "/" + bucket + "/" + name
			data, _ := f.readFile(path, disk.PageSize)
			// A file that was overwritten with another member's bears another name inside.
			if h, err := parseShardHeader(data); err == nil && shardName(h.id, h.shard) == path {
				return h.holder
			}
		}
		if f.shards {
			break
		}
	}
	return label{}
}

// findHead reads the newest segment that holds a commit.
func (f *finding) findHead() error {
	names, err := f.list(journalDir)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	f.head, f.settled = nil, nil
	for _, name := range slices.Backward(names) {
		digits, _, _ := strings.Cut(name, "-")
		epoch, err := strconv.ParseUint(digits, 16, 31)
		if err != nil || strings.HasSuffix(name, tempSuffix) {
			continue
		}
		f.lastEpoch = max(f.lastEpoch, uint32(epoch))
		data, err := f.readStubbornly(journalDir + "/" + name)
		if err != nil {
			return err
		}
		g, rotten := parseSegment(data)
		if g != nil && g.ref().name() == journalDir+"/"+name && (f.label.pool == g.pool || f.label.member == 0) {
			f.settle(g, names)
		} else if g != nil {
			rotten = true
		}
		if f.rotten = f.rotten || rotten; f.head != nil {
			break
		}
	}
	return nil
}

// readStubbornly gives a segment up as damaged only after several tries: taking
// the member for older than it is uses up as much tolerance as losing it.
func (f *finding) readStubbornly(name string) (data []byte, err error) {
	const tries = 4
	for range tries {
		if data, err = f.readFile(name, maxSegmentBytes); err == nil {
			return data, nil
		}
	}
	if !f.readFailed(err) {
		return nil, err
	}
	return nil, nil
}

// settle notes the member's newest segment. Each one before it was synced before it was begun.
func (f *finding) settle(head *segment, names []string) {
	f.head = head
	for _, ref := range head.earlier {
		if _, ok := slices.BinarySearch(names, strings.TrimPrefix(ref.name(), journalDir+"/")); ok {
			f.settled = append(f.settled, ref)
		}
	}
}

// countRot charges a member with the journal damage that joining is about to heal.
func (f *finding) countRot(head *segment) {
	if f.rotten || f.head == nil || f.head.head() == head.head() && len(f.settled) < len(head.earlier) {
		f.health.checksumErrors.Add(1)
	}
}

// judge says what a labelled directory of this pool is to the history that ends in head.
func (f *finding) judge(head *segment, r *roster) (State, error) {
	st := r.seat(f.label.member)
	switch known := st != nil && st.token == f.label.token; {
	case slices.Contains(r.removed, f.label.token):
		return Removed, errors.New("it was removed from the pool; empty it to use it again")
	case !known && (f.head != nil || !f.shards) && relate(head, f.head) == behind:
		return Blank, nil // a join that was cut short
	case !known || relate(head, f.head) == forked:
		return Forked, errors.New("it was written to apart from this pool; save what you need from it, then empty it")
	case relate(head, f.head) == ahead:
		return Newer, errors.New("it holds newer commits than the running pool; mount again")
	}
	return Returned, nil
}
