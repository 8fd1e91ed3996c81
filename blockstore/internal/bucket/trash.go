package bucket

import (
	"cmp"
	"context"
	"errors"
	"io/fs"
	"maps"
	"slices"
	"strings"
	"time"

	"golang.org/x/sync/errgroup"

	"crfs/blockstore/internal/format"
	"crfs/blockstore/internal/task"
	"crfs/internal/s3"
)

const (
	// maxCondemned is how many objects may wait to be deleted before Remove waits for them.
	maxCondemned = 16384
	// keptWriters is how many of the line keep their records, so that a rival's parent is among them.
	keptWriters = 8
	// farewell is how long resigning may spend on deleting.
	farewell = 5 * time.Second
)

// condemn has objects deleted once a rival that needs them would have been seen. It needs mu held.
func (d *Disk) condemn(objects ...object) {
	for _, o := range objects {
		d.condemnKey(o.key())
		if frees(o.file) {
			d.wakeReaper()
		}
	}
}

func (d *Disk) condemnKey(key string) {
	if _, known := d.condemned[key]; !known {
		d.condemned[key] = time.Now()
	}
}

// frees reports a key whose room is worth a request from a pool that has gone quiet. The rest wait for its next commit.
func frees(key string) bool { return strings.HasPrefix(key, format.ShardDir+"/") }

// inherit takes over what the last writer left to be deleted, each with its time in Unix seconds. It needs mu held.
func (d *Disk) inherit(left map[string]int64) {
	clear(d.condemned)
	for key, since := range left {
		if fs.ValidPath(key) && key != "." && !strings.HasPrefix(key, writersDir) {
			d.condemned[key] = time.Unix(min(since, time.Now().Unix()), 0)
		}
	}
}

// pruneRecords needs mu held. The records of a fork that was dropped stay, as they keep its last objects out of sight.
func (d *Disk) pruneRecords() {
	line := d.lineage.line
	if len(d.lineage.forks) > 0 || len(line) <= keptWriters {
		return
	}
	for r := range d.records {
		if r.id.generation < line[len(line)-keptWriters].id.generation && !d.records.has(r.writer, dropped) {
			d.condemned[r.key()] = time.Time{}
		}
	}
}

func (d *Disk) wakeReaper() { task.Signal(d.nudge) }

func (d *Disk) reapWhenDue() {
	var due <-chan time.Time
	for {
		select {
		case <-d.nudge:
		case <-due:
		case <-d.life.Done():
			return
		}
		due = nil
		if !d.reap(d.life, d.host.Grace) {
			continue
		}
		if first, found := d.firstCondemned(frees); found {
			due = time.After(time.Until(first.Add(d.host.Grace)) + d.host.Grace/10) // a little later, for a larger batch
		}
	}
}

func (d *Disk) firstCondemned(among func(key string) bool) (first time.Time, found bool) {
	d.mu.Lock()
	defer d.mu.Unlock()
	for key, since := range d.condemned {
		if among(key) && (!found || since.Before(first)) {
			first, found = since, true
		}
	}
	return first, found
}

func (d *Disk) awaitRoomInTrash() {
	var crowded bool
	d.locked(func() { crowded = len(d.condemned) >= maxCondemned })
	if !crowded {
		return
	}
	first, _ := d.firstCondemned(func(string) bool { return true })
	select {
	case <-time.After(time.Until(first.Add(d.host.Grace))):
		d.reap(d.life, d.host.Grace)
	case <-d.life.Done():
	}
}

// reap deletes what was condemned at least grace ago, if this is still the bucket's writer, and reports whether it got that far.
// What a fork may need, or the server will not delete, is forgotten. The store finds it again.
func (d *Disk) reap(ctx context.Context, grace time.Duration) (done bool) {
	select {
	case d.reaping <- struct{}{}:
		defer func() { <-d.reaping }()
	case <-ctx.Done():
		return false
	}
	var ripe []string
	d.locked(func() {
		for key, since := range d.condemned {
			if time.Since(since) >= grace {
				ripe = append(ripe, key)
			}
		}
	})
	if len(ripe) == 0 || !d.link.Open() {
		return d.link.Open()
	}
	if fresh, _ := d.fence(); !fresh { // a failure has closed the link
		return false
	}
	requests, ctx := errgroup.WithContext(ctx)
	requests.SetLimit(fanOut)
	slices.Sort(ripe)
	for _, key := range ripe {
		requests.Go(func() error { return d.delete(ctx, key) })
	}
	err := requests.Wait()
	if s3.Denied(err) {
		d.locked(func() {
			maps.DeleteFunc(d.condemned, func(_ string, since time.Time) bool { return time.Since(since) >= grace })
		})
	}
	if err != nil && !errors.Is(context.Cause(ctx), context.DeadlineExceeded) && d.link.Open() {
		d.host.Log.Warn("needless objects could not be deleted", "path", d.link.Path, "error", err)
	}
	return err == nil
}

func (d *Disk) delete(ctx context.Context, key string) error {
	var kept, mine bool
	d.locked(func() {
		_, mine = d.condemned[key] // else it was left to the next writer
		kept = d.lineage.keeps(parseObject(s3.Entry{Key: key}).writer)
	})
	if !mine || ctx.Err() != nil {
		return ctx.Err()
	}
	if !kept {
		if err := d.objects.Delete(ctx, key); err != nil {
			return err
		}
		d.full.note(nil)
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	delete(d.condemned, key)
	if r, err := parseRecord(key); err == nil && !kept {
		d.dropRecord(r)
	}
	return nil
}

// Resign implements member.Claimant. What it has no time to delete, it leaves to the next writer.
func (d *Disk) Resign() {
	var me writer
	var wiped, again bool
	d.locked(func() {
		root := d.folder(".")
		me, wiped, again, d.resigned = d.me, root.listed && len(root.files) == 0 && len(d.lineage.forks) == 0, d.resigned, true
	})
	if me == (writer{}) || again || !d.link.Open() {
		return
	}
	// Whatever hangs, this ends it.
	defer time.AfterFunc(3*farewell, d.end).Stop()
	ctx, cancel := context.WithTimeout(d.life, farewell)
	defer cancel()
	_, err := d.fence()
	if err == nil && wiped && d.vanish(ctx) {
		return
	}
	if err == nil {
		d.reap(ctx, d.host.Grace)
		err = d.writeRecord(record{me, ended}, d.legacy())
	}
	if err != nil {
		d.host.Log.Warn("the bucket could not be told that this host has let go of it", "path", d.link.Path, "error", cmp.Or(d.link.Fault(), err))
	}
}

// legacy hands over what is still to be deleted.
func (d *Disk) legacy() map[string]int64 {
	d.mu.Lock()
	defer d.mu.Unlock()
	left := map[string]int64{}
	for key, since := range d.condemned {
		if !strings.HasPrefix(key, writersDir) && len(left) < 4*maxCondemned {
			left[key] = since.Unix() + 1
		}
	}
	clear(d.condemned)
	return left
}

// vanish deletes all of a member that was wiped, and the records last. No writer follows who would do it.
func (d *Disk) vanish(ctx context.Context) bool {
	if !d.reap(ctx, 0) {
		return false
	}
	d.locked(func() {
		for r := range d.records {
			d.condemnKey(r.key())
		}
	})
	return d.reap(ctx, 0)
}
