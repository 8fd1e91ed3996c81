package bucket

import (
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"math"
	"slices"
	"time"

	"crfs/blockstore/internal/format"
	"crfs/blockstore/internal/member"
	"crfs/internal/s3"
)

// maxRecord bounds the body of a writer's record.
const maxRecord = 16 << 20

func (d *Disk) listRecords() (records, error) {
	found := records{}
	var unknown error
	err := d.objects.List(d.life, writersDir, false, func(e s3.Entry) bool {
		var r record
		r, unknown = parseRecord(e.Key)
		found[r] = e.Size
		return unknown == nil
	})
	return found, d.judged(errors.Join(err, unknown))
}

// readRecord leaves v as it is if the record is gone or damaged.
func (d *Disk) readRecord(from records, r record, v any) error {
	body := make([]byte, min(from[r], maxRecord))
	n, err := d.objects.Get(d.life, r.key(), 0, body)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return d.judged(err)
	}
	if json.Valid(body[:n]) {
		_ = json.Unmarshal(body[:n], v) // what does not fit is left out
	}
	return nil
}

// writeRecord leaves it to the caller to judge a failure.
func (d *Disk) writeRecord(r record, v any) (err error) {
	var body []byte
	if v != nil {
		if body, err = json.Marshal(v); err != nil {
			return err
		}
	}
	if err := d.objects.Put(d.life, r.key(), body); err != nil {
		return err
	}
	d.locked(func() { d.records = d.records.with(records{r: int64(len(body))}) })
	return nil
}

// survey finds out whose objects count, unless that is known. With again, a disk that has not written forgets all that it knew.
func (d *Disk) survey(again bool) error {
	d.surveying.Lock()
	defer d.surveying.Unlock()
	var known bool
	d.locked(func() { known = d.records != nil && !again || d.me != writer{} })
	if known {
		return nil
	}
	found, err := d.listRecords()
	if err != nil {
		return err
	}
	l := found.judge()
	if d.fork != "" && d.fork != dropForks {
		if l, err = found.upTo(d.fork); err != nil {
			return err
		}
	} else if again {
		d.warnOfForks(l)
	}
	var left map[string]int64
	if err := d.readRecord(found, record{l.tip(), ended}, &left); err != nil {
		return err
	}
	d.locked(func() {
		d.records, d.lineage = found, l
		d.inherit(left)
		clear(d.folders)
		d.shardFolders.Purge()
	})
	return nil
}

func (d *Disk) warnOfForks(l lineage) {
	for _, f := range l.forks {
		d.host.Log.Warn(fmt.Sprintf("the bucket also holds the history of a second writer, and deletes nothing that this may need; read it with %s=%s, or give it up by mounting with %[1]s=%[3]s",
			ForkVariable, f.id, dropForks), "path", d.link.Path)
	}
}

// Claim implements member.Claimant.
func (d *Disk) Claim(force bool) error { return d.do(func() error { return d.claim(force) }) }

// claim makes this the bucket's writer, with no conditional write: of two who each put a record and then list, at least one sees the other.
func (d *Disk) claim(force bool) error {
	d.claiming.Lock()
	defer d.claiming.Unlock()
	var me writer
	var resigned bool
	d.locked(func() { me, resigned = d.me, d.resigned })
	switch {
	case resigned:
		return fs.ErrClosed
	case me != writer{}:
		return nil
	case d.fork != "" && d.fork != dropForks:
		return member.HeldError(fmt.Sprintf("%q shows a fork, as %s is set", d.link.Path, ForkVariable))
	case d.refusal != nil && !force:
		return d.refusal // asking again and again would cost an idle pool requests
	}
	err := d.contend(force)
	if _, held := errors.AsType[member.HeldError](err); held {
		d.refusal = err
	}
	return err
}

func (d *Disk) contend(force bool) error {
	if err := d.takeLock(); err != nil {
		return err
	}
	journal, err := d.listed(format.JournalDir, false)
	if err != nil {
		return err
	}
	var seen records
	var last object
	d.locked(func() { seen, last = d.records, journal.last() })
	me, err := d.succeed(seen, last.writer, force)
	if err != nil {
		return err
	}
	// A writer that is seen to be at work is not even disturbed.
	if err := d.unchanged(seen); err != nil {
		return err
	}
	mine := d.self
	mine.Saw = last.key()
	if err := d.writeRecord(record{me, claimed}, mine); s3.Denied(err) {
		return member.HeldError(fmt.Sprintf("%q cannot be written to: %v", d.link.Path, err)) // it may still be read
	} else if err != nil {
		return d.judged(err)
	}
	if err := d.changes(seen.with(records{{me, claimed}: 0})); err != nil {
		_ = d.writeRecord(record{me, ended}, nil) // else it stands like a crashed writer's
		return d.judged(err)
	}
	if err := d.writeRecord(record{me, begun}, nil); err != nil {
		return d.judged(err)
	}
	return d.takeOffice(me)
}

// succeed returns the writer to follow the last one, unless that may still be at work. author has put the journal's last object.
func (d *Disk) succeed(seen records, author writerID, force bool) (me writer, err error) {
	tip := seen.judge().tip()
	holder, over := claim{}, tip == writer{} || seen.has(tip, ended)
	me.parent = tip.id
	if author.compare(tip.id) > 0 { // its records are not listed yet, or were deleted
		me.parent, over = author, false
	} else if !over {
		if err := d.readRecord(seen, record{tip, claimed}, &holder); err != nil {
			return me, err
		}
		over = d.self.outlives(holder)
	}
	if !over && !force {
		return me, d.heldBy(holder, me.parent)
	}
	highest := me.parent.generation
	for r := range seen {
		highest = max(highest, r.id.generation)
	}
	if highest == math.MaxUint32 {
		return me, errors.New("it has used up its writers' numbers")
	}
	me.id = writerID{highest + 1, uint64(time.Now().Unix())<<32 | d.link.Run.Random()>>32}
	return me, nil
}

func (d *Disk) heldBy(holder claim, id writerID) error {
	who := "another host"
	if holder.Name != "" {
		who = fmt.Sprintf("the host %.64q", holder.Name)
	}
	return member.HeldError(fmt.Sprintf("%s has been writing to %q since %s, and has not let go of it; unmount it there and mount it again here, or if that host has crashed or is gone, mount it with --force; a backup is mounted by a config of its own, which crfs import makes",
		who, d.link.Path, time.Unix(int64(id.nonce>>32), 0).Format("2006-01-02 15:04 MST")))
}

// unchanged closes the link if what the store has read is outdated. It must then look afresh.
func (d *Disk) unchanged(seen records) error { return d.judged(d.changes(seen)) }

func (d *Disk) changes(seen records) error {
	found, err := d.listRecords()
	if err != nil {
		return err
	}
	entries, err := d.list(format.JournalDir + "/")
	if err != nil {
		return err
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	// The order of keys tells nothing: a commit may be appended to a segment that was begun before another file was put.
	unread := func(e s3.Entry) bool { return !d.firstJournal[e.Key] && d.counts(parseObject(e)) }
	if len(seen.with(found)) > len(seen) || slices.ContainsFunc(entries, unread) {
		return errors.New("another host has written to it since it was opened here; unmount it there, and try again")
	}
	return nil
}

// takeOffice starts the clearing up of what earlier writers have left.
func (d *Disk) takeOffice(me writer) error {
	if d.fork == dropForks {
		if err := d.dropForks(); err != nil {
			return err
		}
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	d.me, d.lineage, d.firstJournal = me, d.records.judge(), nil
	d.pruneRecords()
	for _, f := range d.folders {
		f.listed = f.listed && len(d.lineage.hidden) == 0 // a new listing condemns what was dropped
		for _, file := range slices.Collect(maps.Keys(f.files)) {
			d.supersede(f, file)
		}
	}
	go d.reapWhenDue()
	return nil
}

func (d *Disk) dropForks() error {
	var l lineage
	d.locked(func() { l = d.lineage })
	for _, f := range l.forks {
		var err error
		if r := (record{f, parted}); slices.Contains(l.line, f) {
			err = d.objects.Delete(d.life, r.key())
			d.locked(func() { d.dropRecord(r) })
		} else {
			err = d.writeRecord(record{f, dropped}, nil)
		}
		if err != nil {
			return d.judged(err)
		}
	}
	return nil
}

// dropRecord needs mu held.
func (d *Disk) dropRecord(r record) {
	d.records = d.records.with(nil) // others may be reading the map
	delete(d.records, r)
}

// fence closes the link if another writer has taken over, or was there first. fresh says that the listing shows this writer, and so is not stale.
func (d *Disk) fence() (fresh bool, err error) {
	found, err := d.listRecords()
	if err != nil {
		return false, err
	}
	var me writer
	var l lineage
	var acknowledged object
	d.locked(func() {
		d.records = d.records.with(found)
		me, l, acknowledged = d.me, d.records.judge(), d.acknowledged
		if l.tip() == me {
			d.lineage = l
		}
	})
	if l.tip() == me {
		if found.has(me, begun) {
			return true, nil
		}
		return false, d.confirm(me)
	}
	i := slices.Index(l.line, me)
	if i < 0 {
		return false, d.judged(errors.New("another host began to write to it first; what was written here is kept there as a fork"))
	}
	var heir claim
	if err := d.readRecord(found, record{l.line[i+1], claimed}, &heir); err != nil {
		return false, err
	}
	// Only a listing that lagged lets that happen.
	if acknowledged.compare(parseObject(s3.Entry{Key: heir.Saw})) > 0 {
		err = d.writeRecord(record{me, parted}, nil)
	}
	return false, d.judged(errors.Join(fmt.Errorf("the host %.64q has taken it over", heir.Name), err))
}

// confirm tells a listing that lags from a bucket that has lost this writer's objects. What is put after those could never be read.
func (d *Disk) confirm(me writer) error {
	_, err := d.objects.Get(d.life, record{me, claimed}.key(), 0, make([]byte, 1))
	if errors.Is(err, fs.ErrNotExist) {
		err = errors.New("it was emptied or set back while it was being written to")
	}
	return d.judged(err)
}
