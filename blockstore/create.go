package blockstore

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io/fs"

	"crfs/coding"
)

// Create labels the empty directories in opts.Paths as a new pool, whose id is
// opts.Pool if that is set. It checks them all before it writes, and if it fails leaves them empty.
func Create(opts Options, code coding.Spec) (PoolID, error) {
	opts = opts.withDefaults()
	if err := fits(code, len(opts.Paths)); err != nil {
		return PoolID{}, err
	}
	found := opts.survey(opts.Paths, PoolID{})
	defer opts.closeLinks(linksOf(found)...)
	h := &header{pool: opts.Pool, shardPages: opts.ShardPages, epoch: 1, nonce: opts.random(), roster: roster{code: code}}
	if h.pool == (PoolID{}) {
		binary.BigEndian.PutUint64(h.pool[:], opts.random())
		binary.BigEndian.PutUint64(h.pool[8:], opts.random())
	}
	for _, f := range found {
		if err := f.claimBlank(); err != nil {
			return PoolID{}, err
		}
		h.roster.lastID++
		f.label = label{h.pool, h.roster.lastID, opts.random()}
		h.roster.seats = append(h.roster.seats, f.seat(0))
	}
	first := newSegment(h)
	first.appendCommit(nil)
	errs := make([]error, len(found))
	opts.parallel(len(found), func(i int) {
		if _, errs[i] = found[i].restoreLayout(); errs[i] == nil {
			errs[i] = found[i].createFile(first.ref().name(), first.frames)
		}
	})
	err := errors.Join(errs...)
	if err == nil {
		return h.pool, nil
	}
	for _, f := range found {
		err = errors.Join(err, f.wipe())
	}
	return PoolID{}, err
}

// fits checks that a pool of so many members can use code.
func fits(code coding.Spec, members int) error {
	if err := code.Validate(); err != nil {
		return err
	}
	if members > maxMembers {
		return fmt.Errorf("a pool has at most %d disks, not %d", maxMembers, members)
	}
	if members < code.N {
		return fmt.Errorf("%w: %s needs %d, and the pool would have %d", ErrTooFew, code, code.N, members)
	}
	return nil
}

func linksOf(found []*finding) (links []*link) {
	for _, f := range found {
		links = append(links, f.link)
	}
	return links
}

func (l *link) seat(replaces MemberID) seat {
	return seat{id: l.label.member, token: l.label.token, path: l.path, mount: l.space().Mount, replaces: replaces}
}

// claimBlank locks a directory that is to be labelled, or says why it cannot be.
func (f *finding) claimBlank() error {
	err := f.err
	switch {
	case f.state == Blank && f.label.member == 0:
		err = f.do(f.dir.Lock)
	case f.state == Blank:
		err = f.wipe()
	case f.label.member != 0 && f.state != Removed:
		err = fmt.Errorf("it belongs to pool %s", f.label.pool)
	case f.state == Occupied:
		err = fmt.Errorf("it is not empty: %w", err)
	}
	if err != nil {
		return fmt.Errorf("cannot use %q: %w", f.path, err)
	}
	return nil
}

// wipe deletes what crfs wrote in a directory, the labels last: without them the rest would be nobody's.
func (l *link) wipe() error {
	buckets, err := l.list(shardDir)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	for _, bucket := range buckets {
		if err := l.removeFolder(shardDir + "/" + bucket); err != nil {
			return err
		}
	}
	if err := errors.Join(l.remove(shardDir), l.removeFolder(journalDir)); err != nil {
		return err
	}
	if err := l.syncFolder("."); err != nil {
		return err
	}
	for _, name := range labelNames {
		if err := errors.Join(l.remove(name+tempSuffix), l.remove(name)); err != nil {
			return err
		}
	}
	return l.syncFolder(".")
}

func (l *link) removeFolder(folder string) error {
	names, err := l.list(folder)
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	for i := 0; i < len(names) && err == nil; i++ {
		err = l.remove(folder + "/" + names[i])
	}
	if err != nil {
		return err
	}
	return l.remove(folder)
}
