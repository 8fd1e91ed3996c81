package fs

import (
	"cmp"
	"errors"
	"hash/maphash"
	"math"
	"sync"
	"syscall"

	"crfs/blockstore"
	"crfs/fs/internal/mirror"
	"crfs/fs/internal/shares"
	"crfs/fs/internal/versions"
)

// scanInodes is how many inode numbers are compared on one pair of frozen views, for each entry of a batch.
const scanInodes = 64

// choose finds all that lies in the chosen folders.
func (r *run) choose() error {
	if len(r.Folders) == 0 {
		return nil
	}
	r.choice = mirror.NewChoice()
	return r.lookLong(func(t txn) error {
		for _, path := range r.Folders {
			dir, err := t.inode(r.top())
			var way []uint64
			for _, name := range namesOf(path) {
				if err == nil {
					way = append(way, uint64(dir.Inode.live()))
					dir, err = t.lookup(dir.Inode, name)
				}
			}
			if errors.Is(err, syscall.ENOENT) || errors.Is(err, syscall.ENOTDIR) || err == nil && !dir.IsDir() {
				return failf(syscall.ENOENT, "the pool has no folder %q to back up", path)
			}
			if err == nil && r.choice.Choose(way, uint64(dir.Inode.live())) {
				err = r.chooseBelow(t, dir.Inode)
			}
			if err != nil {
				return err
			}
		}
		return nil
	})
}

func (r *run) chooseBelow(t txn, top Inode) error {
	for stack := []Inode{top}; len(stack) > 0; {
		dir, err := t.directory(stack[len(stack)-1])
		if stack = stack[:len(stack)-1]; err != nil {
			return err
		}
		_, err = t.eachEntry(&dir, 0, func(e Entry) bool {
			if isDir := e.Type == syscall.S_IFDIR; r.choice.Meet(uint64(e.Inode.live()), isDir) && isDir {
				stack = append(stack, e.Inode)
			}
			return true
		})
		if err = cmp.Or(err, r.ctx.Err()); err != nil {
			return err
		}
	}
	return nil
}

// scan finds the inodes whose copies may differ. It reads the pool's live tree, which is quicker than
// its snapshot, and then adds all that has been touched since that was taken.
func (r *run) scan() error {
	seed, width := maphash.MakeSeed(), uint64(r.pool.opts.Batch*scanInodes)
	ours := scanner{fs: r.pool, Scan: mirror.Scan{Seed: seed, Record: r.scanRecord, Extent: r.scanExtent}}
	theirs := scanner{fs: r.to, Scan: mirror.Scan{Seed: seed, Ages: r.ages}}
	for from := uint64(0); from != math.MaxUint64; from = min(ours.next, theirs.next) {
		var both sync.WaitGroup
		if r.pool.opts.Serial {
			theirs.step(from, from+width)
		} else {
			both.Go(func() { theirs.step(from, from+width) })
		}
		ours.step(from, from+width)
		both.Wait()
		if err := cmp.Or(ours.err, theirs.err, r.ctx.Err()); err != nil {
			return err
		}
		mirror.Differ(ours.digests, theirs.digests, r.pending)
	}
	r.donors.Sort()
	r.pending.AddAll(r.doubted)
	return r.lookLong(func(t txn) error {
		return versions.EachTouched(t.Tx, r.sent, maxGeneration+1, func(_ versions.Generation, id uint64) bool {
			r.pending.Add(id)
			return true
		})
	})
}

type scanner struct {
	mirror.Scan
	fs      *FS
	digests []mirror.Digest
	next    uint64
	err     error
}

func (s *scanner) step(from, to uint64) {
	s.err = s.fs.store.Glance(func(tx *blockstore.Tx) (err error) {
		s.digests, s.next, err = s.Digests(tx, from, to, s.digests[:0])
		return err
	})
}

// scanRecord also notes the inodes whose copies are not to be just as they are.
func (r *run) scanRecord(id uint64, value []byte) (wanted bool, err error) {
	n, err := parseInode(Inode(id), value)
	switch {
	case err != nil || n.Nlink == 0 || !r.choice.Has(id):
		return false, err
	case n.IsDir() && r.choice.Trims(id), !n.IsDir() && r.choice.Links(id, n.Nlink) != n.Nlink:
		r.pending.Add(id)
	}
	if n.IsDir() {
		r.folders.Add(id)
	}
	return true, nil
}

func (r *run) scanExtent(id uint64, e extent) {
	if shares.Is(e.Span) && e.Birth <= r.sent {
		r.donors.Add(id, e)
	}
}

// sortPending tells apart what is to go, the folders, and the other files.
func (r *run) sortPending() (gone, folders, files mirror.Set, err error) {
	gone, folders, files = mirror.Set{}, mirror.Set{}, mirror.Set{}
	err = r.lookLong(func(t txn) error {
		for id := range r.pending.All() {
			switch n, err := r.original(t, Inode(id)); {
			case err != nil || r.ctx.Err() != nil:
				return cmp.Or(err, r.ctx.Err())
			case n.Inode == 0:
				gone.Add(id)
			case n.IsDir():
				folders.Add(id)
			default:
				files.Add(id)
			}
		}
		return nil
	})
	return gone, folders, files, err
}
