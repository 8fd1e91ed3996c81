package blockstore

import (
	"errors"
	"slices"
	"strings"
	"time"

	"crfs/internal/disk"
)

// journal is the state of the pool's history, guarded by the store's mu.
type journal struct {
	// current holds every commit that was cut, durable or not. It changes
	// only under commitMu as well, so either lock serves to read it.
	current *segment
	durable uint64 // the last commit that a quorum has acknowledged

	// What the next segment's header will say.
	epoch      uint32 // 0 until this store starts writing
	nonce      uint64
	roster     roster
	prior      []MemberID
	branches   []branch
	checkpoint checkpoint

	forced     bool // writing with less than half of the members is allowed
	roll       bool // the next commit begins a segment
	urged      bool // commit even if the index has not changed
	incomplete bool // a segment has no sound copy, so a checkpoint is due
	lastStripe uint32
}

func resumeJournal(head *segment) journal {
	j := journal{current: head, roster: head.roster.clone(), branches: head.branches, checkpoint: head.checkpoint}
	j.durable = head.head().seq
	// A second commit is cut only after the first was acknowledged.
	if head.commits() < 2 {
		j.prior = head.prior
	}
	return j
}

func (j *journal) head() position { return j.current.head() }

// next returns the number of the commit that will hold a change made now.
func (j *journal) next() uint64 { return j.head().seq + 1 }

// amend makes the next commit carry what has changed in the header.
func (j *journal) amend() { j.roll, j.urged = true, true }

// bytes returns the size of the journal on each member.
func (j *journal) bytes() (sum int64) {
	for _, ref := range j.current.earlier {
		sum += int64(ref.bytes)
	}
	return sum + int64(j.current.bytes)
}

// moveCheckpointStripe keeps the header true to a checkpoint stripe's record, as it is read without the index.
func (j *journal) moveCheckpointStripe(st *Stripe) {
	j.checkpoint.stripes = slices.Clone(j.checkpoint.stripes)
	for i, old := range j.checkpoint.stripes {
		if old.ID == st.ID {
			j.checkpoint.stripes[i] = st
		}
	}
	j.amend()
}

// cut chains a commit on in memory, and returns the frames that the members lack.
func (j *journal) cut(changes []byte, segmentBytes int) (frames [][]byte, fresh bool) {
	old := j.current
	if fresh = j.roll || old.bytes >= segmentBytes; fresh {
		earlier := slices.DeleteFunc(old.refs(), func(ref segmentRef) bool { return ref.last.seq <= j.checkpoint.at.seq })
		j.current = newSegment(&header{
			pool: old.pool, shardPages: old.shardPages, epoch: j.epoch, nonce: j.nonce, after: old.head(),
			roster: j.roster.clone(), prior: j.prior, branches: j.branches, checkpoint: j.checkpoint, earlier: earlier,
		})
	}
	j.roll, j.urged = false, false
	j.current.appendCommit(changes)
	if fresh {
		return j.current.frames, true
	}
	return j.current.frames[len(j.current.frames)-1:], false
}

// appendFrames makes frames durable at the end of the member's open segment, or in a fresh one.
func (l *link) appendFrames(name string, frames [][]byte, fresh bool, ahead int) error {
	if fresh {
		if err := l.closeSegment(); err != nil {
			return err
		}
		if err := l.do(func() error { return l.openSegment(name) }); err != nil {
			return err
		}
		l.written, l.zeroed = 0, 0
	}
	file, off := l.segment, l.written
	l.written += int64(totalLen(frames))
	frames = l.withZeros(frames, ahead)
	l.traffic.written.Add(int64(totalLen(frames)))
	defer l.health.observe(time.Now())
	return l.do(func() error {
		err := file.WriteAt(frames, off)
		if err == nil {
			err = file.Sync()
		}
		if err == nil && fresh {
			err = l.dir.SyncDir(journalDir)
		}
		return err
	})
}

// A run of small commits is a program calling fsync.
const (
	smallCommit = 32 << 10
	longRun     = 8
)

var zeros = disk.Buffer(512 << 10)

// withZeros has a run of small commits write up to ahead bytes of zeros beyond
// itself. The next ones then need no new space, so their fsync need not wait
// for the journal of the member's own filesystem, which takes several times as long.
func (l *link) withZeros(frames [][]byte, ahead int) [][]byte {
	if l.smallCommits++; totalLen(frames) > smallCommit {
		l.smallCommits = 0
	}
	if l.smallCommits < longRun || l.written <= l.zeroed || !l.space().Local {
		return frames
	}
	pages := min(2*l.smallCommits, pagesFor(ahead, disk.PageSize)) // a short run wastes little
	padding := zeros[:min(len(zeros), pages*disk.PageSize)]
	l.zeroed = l.written + int64(len(padding))
	return append(slices.Clone(frames), padding)
}

func (l *link) openSegment(name string) error {
	file, err := l.dir.Create(name)
	if err == nil && !l.setSegment(file) {
		return errors.Join(l.why(), file.Close())
	}
	return err
}

// setSegment fails on a link that is cut, which has closed the file that it had.
func (l *link) setSegment(file disk.File) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.live() {
		l.segment = file
	}
	return l.live()
}

func (l *link) closeSegment() error {
	if !l.live() {
		return l.why()
	}
	file := l.segment
	if file == nil || !l.setSegment(nil) {
		return nil
	}
	return l.do(file.Close)
}

// closeSegment ends the open segment on all members. The caller holds commitMu.
func (s *Store) closeSegment() {
	s.mu.Lock()
	s.journal.roll = true
	s.mu.Unlock()
	s.onWriters((*link).closeSegment)
}

// onWriters runs fn on all members that take writes, and stops writing to those where it fails.
func (s *Store) onWriters(fn func(*link) error) {
	links := s.writers()
	s.opts.parallel(len(links), func(i int) {
		if err := fn(links[i]); err != nil {
			links[i].writeFailed(err)
		}
	})
}

// pruneJournal deletes all but the given segments.
func (l *link) pruneJournal(keep []segmentRef) error {
	names, err := l.list(journalDir)
	for i := 0; i < len(names) && err == nil; i++ {
		name := journalDir + "/" + names[i]
		if !strings.HasPrefix(names[i], ".") && !slices.ContainsFunc(keep, func(ref segmentRef) bool { return ref.name() == name }) {
			err = l.remove(name)
		}
	}
	return err
}

// copyJournal gives a member those of refs that it does not hold durably,
// oldest first. It reports whether one had no sound copy anywhere.
func (s *Store) copyJournal(l *link, current *segment, refs []segmentRef) (incomplete bool, err error) {
	for _, ref := range refs {
		if slices.Contains(l.settled, ref) {
			continue
		}
		g, err := s.loadSegment(current, ref)
		if err != nil {
			incomplete = true
			continue
		}
		if err := l.replaceFile(ref.name(), g.frames); err != nil {
			return false, err
		}
		l.settled = append(l.settled, ref)
	}
	return incomplete, nil
}
