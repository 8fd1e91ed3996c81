package sim

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"maps"
	"slices"

	"github.com/zeebo/xxh3"

	"crfs/blockstore"
	"crfs/coding"
	"crfs/internal/disk"
)

// A trial does harm that the pool need not survive, to a clone of the machine, between two mounts.
type trial struct{ w *world }

func newTrials(w *world) feature {
	t := &trial{w: w}
	return feature{stopped: func() {
		switch {
		case w.intruder != nil:
		case w.oneIn(25):
			t.onClone("a wreck", t.wreck)
		case !w.unharmed() || w.tight || w.reshaping:
		case w.scratch != "" && !w.staleIndex && !w.fast && w.oneIn(4):
			t.onClone("a look", func() { lookWeakensNothing(w, pick(w, looks)) })
		case w.oneIn(5):
			t.onClone("an unreadable stripe", t.loseAStripe)
		case w.oneIn(6):
			t.onClone("a wrong shard", t.forgeAShard)
		}
	}}
}

func (t *trial) onClone(name string, do func()) {
	w := t.w
	saved := *w
	w.enter("trial: " + name)
	w.host, w.born, w.fuse, w.quota, w.undisturbed = w.host.Clone(), map[string]int{}, nil, 0, true
	w.faults, w.dropped, w.watched = faults{tolerance: w.tolerance, narrowest: w.narrowest}, "", false
	w.host.SetHook(w.hook)
	do()
	w.drop()
	saved.story = w.story
	*w = saved
	w.logf("  the trial is over")
}

// start mounts the clone, with no index on the host.
func (t *trial) start(force bool) (err error) {
	w := t.w
	w.mounts++
	if w.store, err = blockstore.Open(w.options(w.config.members())); err != nil {
		return err
	}
	if err = w.store.StartWriting(force); err != nil {
		return err
	}
	if w.fs, err = w.openFS(w.store); err == nil {
		w.startDaemon(0)
	}
	return err
}

// tryEverything runs all that deletes files from members. Any of it may fail.
func (t *trial) tryEverything() {
	w, ctx := t.w, context.Background()
	reconciled := w.store.Reconcile(ctx, false)
	_, repaired := w.daemon.Repair(ctx, coding.Auto)
	_, scrubbed := w.daemon.Scrub(ctx)
	w.logf("  outcomes: %v", []error{reconciled, repaired, scrubbed, w.fs.Reclaim(ctx), w.store.Checkpoint(), w.store.Tidy()})
}

// wreck damages files of every kind on any number of disks. What the pool still shows must have been written, and a repair must take none of it away.
func (t *trial) wreck() {
	w := t.w
	for _, d := range w.disksAt(w.config.members()) {
		d.Allow()
		for range w.scaled(3) {
			if names := filesIn(d, pick(w, []string{"shards/", "shards/", "shards/", "journal/", "checkpoints/", ""})); len(names) > 0 {
				_, err := w.spoil(d, pick(w, names))
				w.must(err, "rot")
			}
		}
	}
	before, err := w.look(w.config.members(), "")
	if err != nil {
		w.note("trial: wreck refused", err.Error())
		return
	}
	if w.count("trial: wreck read"); !before.among(w.past) {
		w.failf("a wrecked pool shows a tree that never was; beside the synced one, %s", w.history[0].differs(before))
	}
	if err := t.start(true); err != nil {
		w.logf("  it does not start: %v", err)
	} else {
		t.tryEverything()
		w.count("trial: wreck repaired")
	}
	w.drop()
	after, err := w.look(w.config.members(), "")
	w.must(err, "open a wrecked pool again after its repair")
	if !slices.ContainsFunc(w.past, func(was tree) bool { return was.differs(before) == "" && was.differs(after) == "" }) {
		w.failf("the repair of a wrecked pool changed its tree: %s", before.differs(after))
	}
	for _, id := range slices.Sorted(maps.Keys(after)) {
		for _, gap := range after[id].unread {
			if !slices.Contains(before[id].unread, gap) {
				w.failf("inode %d could be read at %v before the repair of a wrecked pool, and not after", id, gap)
			}
		}
	}
}

// someStripe picks a sealed stripe of file data, and leaves the clone unmounted.
func (t *trial) someStripe() (stripe *blockstore.Stripe, shards []shardFile) {
	w, seen := t.w, 0
	w.must(t.start(false), "mount")
	w.must(w.daemon.Awake(context.Background(), 0, func() error { return nil }), "settle")
	w.must(w.fs.Reclaim(context.Background()), "reclaim")
	w.must(w.store.Tidy(), "tidy")
	w.shardFiles(func(st *blockstore.Stripe, files []shardFile) {
		if len(files) == 0 || st.Checkpoint {
			return
		}
		if seen++; w.oneIn(seen) {
			stripe, shards = st, files
		}
	})
	w.drop()
	return stripe, shards
}

// loseAStripe moves more shards away than the code tolerates. While they are gone, a shard that no record names may be what is needed.
func (t *trial) loseAStripe() {
	w := t.w
	st, shards := t.someStripe()
	if st == nil {
		return
	}
	w.rng.Shuffle(len(shards), func(i, j int) { shards[i], shards[j] = shards[j], shards[i] })
	unnamed := shardFile{shards[0].path, fmt.Sprintf("shards/%014x/%016x.00", st.ID>>10, st.ID|0x3ff)}
	w.must(w.host.Disk(unnamed.path).Copy(shards[0].name, w.host.Disk(unnamed.path), unnamed.name), "copy a shard")
	moved := map[shardFile][]byte{}
	for _, f := range shards[:st.Code.Tolerance()+1] {
		moved[f] = contentOf(w.host.Disk(f.path), f.name)
		w.must(w.host.Disk(f.path).Delete(f.name), "move a shard away")
	}
	w.must(t.start(false), "mount with an unreadable stripe")
	if t.tryEverything(); w.store.Status().Unreadable == 0 {
		return // what was live in it lay in the other shards
	}
	if !has(w.host.Disk(unnamed.path), unnamed.name) {
		w.failf("%v, which no record names, was deleted while stripe %x is unreadable", unnamed, st.ID)
	}
	w.count("trial: unnamed shard kept")
	w.drop()
	for _, f := range shards[:len(moved)] {
		w.must(w.host.Disk(f.path).WriteFile(f.name, moved[f]), "put a shard back")
	}
	w.must(t.start(false), "mount with the shards back")
	w.identify(w.fs, false)
}

// forgeAShard changes a page and mends its checksum, so that only the other shards can show it to be wrong.
func (t *trial) forgeAShard() {
	const payload = disk.PageSize - 8
	w := t.w
	// A scrub that a crash has cut short would go on past the stripe, and other damage would count as the forgery found.
	w.must(t.start(false), "mount")
	_, err := w.daemon.Scrub(context.Background())
	w.must(errors.Join(err, w.store.Commit()), "scrub")
	w.drop()
	st, shards := t.someStripe()
	if st == nil {
		return
	}
	f := pick(w, shards)
	d := w.host.Disk(f.path)
	sound, forged := contentOf(d, f.name), contentOf(d, f.name)
	page := forged[(1+w.rng.IntN(len(forged)/disk.PageSize-1))*disk.PageSize:][:disk.PageSize]
	key := binary.BigEndian.Uint64(page[payload:]) ^ xxh3.Hash(page[:payload])
	page[w.rng.IntN(payload)]++
	binary.BigEndian.PutUint64(page[payload:], key^xxh3.Hash(page[:payload]))
	w.must(d.WriteFile(f.name, forged), "forge a shard")

	w.must(t.start(false), "mount")
	report, err := w.daemon.Scrub(context.Background())
	if w.must(err, "scrub"); report.Found+report.Unrecoverable == 0 {
		w.failf("a scrub does not notice that %v disagrees with the other shards", f)
	}
	if st.Code.Tolerance() > 1 {
		// The sound shard may have gone to another member.
		w.shardFiles(func(_ *blockstore.Stripe, files []shardFile) {
			if slices.Contains(files, f) && !bytes.Equal(contentOf(d, f.name), sound) || report.Healed == 0 {
				w.failf("a scrub does not heal %v, though the other shards agree", f)
			}
		})
		w.identify(w.fs, false)
	}
	w.count("trial: wrong shard found")
}
