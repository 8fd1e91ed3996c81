package fs

import (
	"bytes"
	"errors"
	"syscall"

	"crfs/blockstore"
	"crfs/fs/internal/mirror"
	"crfs/fs/internal/shares"
)

const (
	copyPiece    = 1 << 20 // bytes that are read at a time
	copyAhead    = 4       // stripes that are fetched before they are needed
	maxCopyQueue = 4096    // steps that wait for that
	planExtents  = 256     // of either side, in one plan
)

// A copier copies the files of a run that are not folders. It plans some way ahead, so that the pool's disks read while the backup's write.
type copier struct {
	*run
	queue       []copyJob
	ahead, most int // bytes that the queue has asked for, and may
	ours, their []byte
}

// A copyJob is a step on a file, or with last its end.
type copyJob struct {
	file *inode
	mirror.Step
	fetched int
	last    bool
}

func newCopier(r *run) *copier {
	limits := r.pool.store.Limits()
	return &copier{run: r, most: min(copyAhead*limits.StripeBytes, limits.CacheBytes/2), ours: make([]byte, copyPiece), their: make([]byte, copyPiece)}
}

func (c *copier) copyFiles(files mirror.Set) error {
	for id := range files.All() {
		n, err := c.open(Inode(id))
		for off := int64(0); err == nil && n.Type() == syscall.S_IFREG && off < n.Size && !c.failed.Has(id); {
			off, err = c.plan(&n, off)
		}
		if err == nil {
			err = c.add(copyJob{file: &n, last: true})
		}
		if err != nil {
			return err
		}
	}
	return c.work(func() bool { return true })
}

// plan queues what a file needs from an offset on, and returns how far it has come.
func (c *copier) plan(n *inode, from int64) (until int64, err error) {
	steps, until, err := c.steps(n, from)
	for i := 0; i < len(steps) && err == nil; i++ {
		err = c.add(copyJob{file: n, Step: steps[i]})
	}
	return until, err
}

// steps returns what a file needs from an offset up to until.
func (r *run) steps(n *inode, from int64) (steps []mirror.Step, until int64, err error) {
	var ours, theirs []extent
	err = r.look(func(t txn) (err error) {
		ours, until, err = t.someExtents(inSnapshot(r.sent, n.Inode), from, n.Size)
		return err
	})
	if err == nil {
		err = r.to.view(func(t txn) (err error) {
			theirs, until, err = t.someExtents(n.Inode, from, until)
			return err
		})
	}
	if err != nil {
		return nil, 0, err
	}
	ages := r.ages
	if r.doubted.Has(uint64(n.Inode)) {
		ages = mirror.Ages{}
	}
	return ages.Plan(ours, theirs, from, until), until, nil
}

// someExtents returns all the extents that meet the bytes of a file from an offset up to until, which is not past to.
func (t txn) someExtents(id Inode, from, to int64) (found []extent, until int64, err error) {
	until, err = t.eachExtent(id, from, to, func(e extent) bool {
		found = append(found, e)
		return len(found) < planExtents
	})
	if len(found) == planExtents {
		until = min(until, found[planExtents-1].End())
	}
	return found, until, err
}

func (c *copier) add(job copyJob) error {
	if !job.last && job.Action != mirror.Punch && !c.pool.opts.Serial && !c.mayClone(job) {
		job.fetched = job.Span.Length
	}
	err := c.work(func() bool { return c.ahead+job.fetched > c.most || len(c.queue) >= maxCopyQueue })
	if err == nil && job.fetched > 0 {
		err = c.look(func(t txn) error {
			_, err := t.eachData(inSnapshot(c.sent, job.file.Inode), job.Start, job.End(), func(e extent) bool {
				t.Prefetch(e.Clip(job.Start, job.End()).Span)
				return true
			})
			return err
		})
	}
	c.queue, c.ahead = append(c.queue, job), c.ahead+job.fetched
	return err
}

// mayClone reports a job that will likely find a donor.
func (c *copier) mayClone(job copyJob) bool {
	id := uint64(job.file.Inode)
	_, _, found := c.donors.Find(job.Span, func(d mirror.Donor) bool {
		return d.Inode < id || !c.pending.Has(d.Inode) || d.Inode == id && d.End() <= job.Start
	})
	return found && job.Action == mirror.Copy
}

// work does the oldest jobs, for as long as more says so.
func (c *copier) work(more func() bool) error {
	for len(c.queue) > 0 && more() {
		job := c.queue[0]
		c.queue, c.ahead = c.queue[1:], c.ahead-job.fetched
		if err := c.do(job); err != nil {
			return err
		}
	}
	return nil
}

var errOriginalLost = &failure{syscall.EIO, errors.New("the pool cannot read the file")}

func (c *copier) do(job copyJob) error {
	id := job.file.Inode
	switch {
	case job.last:
		return c.end(job.file)
	case c.failed.Has(uint64(id)):
		return nil
	case job.Action == mirror.Punch:
		return c.change(func(t txn) (bool, error) {
			n, err := t.file(id)
			if err != nil {
				return false, err
			}
			return t.punchCopy(&n, job.Start, job.End())
		})
	}
	for e := job.Extent; e.Span.Length > 0; {
		taken, err := c.copySome(id, e, job.Action)
		if errors.Is(err, errOriginalLost) {
			c.failed.Add(uint64(id))
			return nil
		} else if err != nil {
			return err
		}
		e = e.Clip(e.Start+int64(taken), e.End())
		c.tell()
	}
	return nil
}

func (r *run) tell() {
	if r.Progress != nil {
		r.Progress(r.done)
	}
}

// copySome deals with the start of an extent, and returns with how many bytes.
func (c *copier) copySome(id Inode, e extent, action mirror.Action) (taken int, err error) {
	length := e.Span.Length
	if action == mirror.Copy && shares.Is(e.Span) {
		donor, some, found := c.donors.Find(e.Span, func(d mirror.Donor) bool {
			return !c.pending.Has(d.Inode) || d.Inode == uint64(id) && d.End() <= e.Start
		})
		if length = some; found {
			if taken, err = c.cloneFrom(donor, id, e.Start); taken > 0 || err != nil {
				return taken, err
			}
		}
	}
	data := c.ours[:min(length, copyPiece)]
	err = c.look(func(t txn) (err error) {
		taken, _, err = t.read(inSnapshot(c.sent, id), e.Start, data)
		return err
	})
	if errors.Is(err, blockstore.ErrUnreadable) {
		return 0, errOriginalLost
	}
	if data = data[:taken]; err != nil || action == mirror.Compare && c.has(id, e.Start, data) {
		return taken, err
	}
	written, err := c.to.write(id, e.Start, data, manner{})
	c.done.Bytes += int64(written)
	return taken, err
}

// has reports whether a copy has these bytes. One that cannot be read has not.
func (c *copier) has(id Inode, off int64, data []byte) bool {
	got, err := c.to.Read(id, off, c.their[:len(data)])
	c.done.Compared += int64(got)
	return err == nil && bytes.Equal(c.their[:got], data)
}

// cloneFrom gives a copy what the copy of a donor has. The donor is of the live tree, so the snapshot has the last word.
func (c *copier) cloneFrom(donor mirror.Donor, id Inode, off int64) (taken int, err error) {
	from, length := Inode(donor.Inode), int64(0)
	err = c.look(func(t txn) error {
		n, err := c.original(t, from)
		if err != nil || n.Inode == 0 {
			return err
		}
		_, err = t.eachExtent(inSnapshot(c.sent, from), donor.Start, min(donor.End(), n.Size), func(e extent) bool {
			if e.Start <= donor.Start && e.InLine(donor.Extent) {
				length = min(e.End(), donor.End(), n.Size) - donor.Start
			}
			return false
		})
		return err
	})
	if err != nil || length == 0 {
		return 0, err
	}
	cloned, err := c.to.Clone(from, donor.Start, id, off, length)
	c.done.Shared += cloned
	if errors.Is(err, blockstore.ErrUnreadable) || errors.Is(err, ErrNoSharing) { // it is copied instead
		err = nil
	}
	return int(cloned), err
}

func (c *copier) end(n *inode) error {
	defer c.tell()
	if c.failed.Has(uint64(n.Inode)) {
		c.done.Unreadable++
		return c.keepOlder(n)
	}
	c.done.Files++
	c.pending.Remove(uint64(n.Inode))
	return c.putRecord(n)
}

// keepOlder gives the copy of an unreadable file the data that it had before the run, or else leaves it out.
func (c *copier) keepOlder(n *inode) error {
	older, err := c.olderCopy(n)
	if err == nil && older.Inode == 0 {
		c.omitted.Add(uint64(n.Inode))
		return c.remove(n.Inode)
	}
	if err == nil {
		err = c.to.doubt(n.Inode, true)
	}
	if err == nil {
		err = c.to.clone(c.ctx, &cloner{source: older.Inode, target: n.Inode, left: older.Size})
	}
	if err != nil {
		return err
	}
	n.Size, n.Mtime = older.Size, older.Mtime
	return c.putRecord(n)
}

// olderCopy finds a file in the backup's last run, or else the one that its owner had at its path,
// as many programs save by replacing a file. The Inode is 0 if there is neither.
func (r *run) olderCopy(n *inode) (Attr, error) {
	older, err := r.to.GetAttr(inSnapshot(r.base, n.Inode))
	if err == nil && older.Type() == n.Type() && older.Btime.Equal(n.Btime) || err != nil && !errors.Is(err, syscall.ESTALE) {
		return older, err
	}
	var path string
	err = r.lookLong(func(t txn) error {
		l := newLocator(t)
		at, err := l.placeOf(inSnapshot(r.sent, n.Inode))
		if err == nil {
			path, err = l.path(at)
		}
		return err
	})
	older = Attr{Inode: inSnapshot(r.base, Root)}
	for _, name := range namesOf(path) {
		if err == nil {
			older, err = r.to.Lookup(older.Inode, name)
		}
	}
	if errors.Is(err, syscall.ENOENT) || errors.Is(err, syscall.ENOTDIR) || err == nil && (older.Type() != n.Type() || older.UID != n.UID) {
		return Attr{}, nil
	}
	return older, err
}
