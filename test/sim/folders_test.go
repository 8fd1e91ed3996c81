package sim

import (
	"context"
	"errors"
	"flag"
	"maps"
	"slices"
	"strings"
	"syscall"

	"crfs/blockstore"
	"crfs/fs"
	"crfs/internal/placement"
	"crfs/repaird"
)

var foldersFlag = flag.Bool("folders", false, "give folders settings in every new pool (default: in two of eleven)")

// folders gives folders settings, and moves files between them.
type folders struct {
	*world
	mayLower bool
}

func (w *world) hasFolders() bool {
	return (w.seed%11 < 2 || *foldersFlag) && !w.plain() && w.fixture == ""
}

func newFolders(w *world) feature {
	if !w.hasFolders() {
		return feature{}
	}
	f := &folders{world: w, mayLower: !w.oneIn(4)}
	as := func(phase string, weight int, do func()) step { return step{phase, weight, func(*world) { do() }} }
	return feature{
		steps: []step{
			as("setting a folder", 8, f.set), as("setting a folder", 4, f.set), as("moving files", 8, f.shuffle), as("moving files", 4, f.shuffle),
			as("counting files", 5, f.recount), as("conforming", 5, f.conformBesideMoves), as("conforming", 2, f.storeFilms),
			as("moving files", 3, f.moveBetweenSnapshots), as("rollback", 3, f.rollBackUnderQuota), as("repair", 3, w.heal),
		},
		observe: f.observeSettings,
		healed:  f.finish,
		stopped: f.auditStopped,
	}
}

func (f *folders) observeSettings(fsys *fs.FS, seen tree, _ bool) {
	own := map[fs.Inode]fs.FolderSettings{}
	for _, dir := range seen.everyNode().ofType(syscall.S_IFDIR) {
		s, err := fsys.Folders().Own(dir)
		if f.mustRead(err, "read a folder's settings"); s != (fs.FolderSettings{}) {
			own[dir] = s
		}
	}
	seen[fs.Root].settings = &settings{own: own}
}

// someFolder returns a live one, and its path. It makes one while there are few.
func (f *folders) someFolder() (dir fs.Inode, path string) {
	if parent, name, taken := f.someSlot(); taken == 0 && len(f.current.ofType(syscall.S_IFDIR)) < 4 {
		f.createAt(parent, name, fs.Node{Mode: syscall.S_IFDIR | 0o750})
	}
	paths := f.current.paths(fs.Root, "/")
	maps.DeleteFunc(paths, func(_ string, id fs.Inode) bool { return !f.current[id].is(syscall.S_IFDIR) })
	if len(paths) > 1 && !f.oneIn(4) {
		delete(paths, "/")
	}
	path = pick(f.world, slices.Sorted(maps.Keys(paths)))
	return paths[path], path
}

// someChange returns a command, and the settings that it asks for.
func (f *folders) someChange(dir fs.Inode) (c repaird.FolderChange, s fs.FolderSettings) {
	if c.Reset = f.oneIn(4); !c.Reset {
		s = f.current.own()[dir]
	} else if f.oneIn(2) {
		return c, s
	}
	pool := f.store.Status().Code.Tolerance()
	switch m := pool + pick(f.world, []int{0, 1, 1, 1, 2}); {
	case dir == fs.Root || f.oneIn(6):
	case f.mayLower && pool > 1 && !f.oneIn(3):
		if m = 1 + f.rng.IntN(pool-1); m >= len(f.weak) {
			c.Tolerate, s.Tolerance = m, placement.Only(m)
		}
	case m < len(f.config.disks) || f.oneIn(4):
		c.Tolerate, s.Tolerance = m, placement.AtLeast(m)
	}
	if used, _ := f.used(dir); f.oneIn(3) {
		c.Quota = pick(f.world, []int64{-1, max(1, used), used + 1 + int64(f.scaled(17)), used + 1 + f.rng.Int64N(100_000)})
		s.Quota = max(0, c.Quota)
	}
	if f.oneIn(4) {
		c.Compress = pick(f.world, []blockstore.Switch{blockstore.On, blockstore.Off})
		s.Compress = c.Compress
	} else if f.oneIn(4) {
		c.OneDisk = pick(f.world, []blockstore.Switch{blockstore.On, blockstore.On, blockstore.Off})
		s.OneDisk = c.OneDisk
	}
	return c, s
}

func (f *folders) set() {
	if dir, path := f.someFolder(); !f.down {
		c, s := f.someChange(dir)
		c.Path = path
		f.setTo(dir, c, s)
	}
}

// setTo gives the command. Half of the time it only starts it, so that the daemon carries it on among the other steps.
func (f *folders) setTo(dir fs.Inode, c repaird.FolderChange, s fs.FolderSettings) {
	f.logf("  %d: %+v", dir, c)
	ctx, cancel := context.WithCancel(context.Background())
	defer cancel()
	f.undisturbed = true
	defer func() { f.undisturbed = false }()
	old, told := f.current.own()[dir], false
	_, err := f.daemon.SetFolder(ctx, c, func(repaird.FolderForecast) error {
		if told = true; s.Tolerance.Lowered() && f.lowest != 1 {
			f.lowest = s.Tolerance.Asked()
		}
		if f.oneIn(2) {
			cancel()
		}
		if s != old {
			f.apply(func(t tree) { t.set(dir, s) })
		}
		return nil
	})
	if f.down {
		return
	}
	own, ownErr := f.fs.Folders().Own(dir)
	f.must(ownErr, "read a folder's settings")
	switch {
	case !told && strings.HasPrefix(err.Error(), "cannot change"):
		f.note("folder: refused", err.Error())
	case own != s && (err == nil || own != old):
		f.failf("folder %d has %+v, not %+v", dir, own, s)
	case err == nil:
		f.countChange(old, s)
	case errors.Is(err, context.Canceled):
		f.note("folder: left to the daemon")
	default:
		f.conformed(err)
	}
	if own != f.current.own()[dir] {
		f.apply(func(t tree) { t.set(dir, own) })
	} else if own != old && (err == nil || errors.Is(err, context.Canceled)) {
		f.acknowledge()
	}
	if err == nil {
		f.recount()
	}
	f.checkRedundancy()
}

// conformed reports whether all files were brought into line. That may lack room, or disks.
func (w *world) conformed(err error) bool {
	if err != nil && !w.down && (w.tight && errors.Is(err, blockstore.ErrNoSpace) || !w.unharmed()) {
		w.note("folder: held up", err.Error())
		return false
	}
	return w.excuse(err)
}

func (f *folders) countChange(old, s fs.FolderSettings) {
	for event, happened := range map[string]bool{
		"raised": s.Tolerance > old.Tolerance && s.Tolerance.Asked() > f.tolerance, "lowered": s.Tolerance.Lowered() && !old.Tolerance.Lowered(),
		"compression set": s.Compress != old.Compress, "reset": s != old && s == fs.FolderSettings{},
	} {
		if happened {
			f.count("folder: " + event)
		}
	}
}

// flush is a sync that reports whether it worked. The oracle must see each, to know in which commit data has moved.
func (f *folders) flush() bool {
	if !f.excuse(f.fs.Sync()) {
		return false
	}
	f.must(f.oracle.Synced(nil), "the oracle")
	return true
}

// recount has all files counted under their folders, as the background would.
func (f *folders) recount() {
	if f.current.counting() {
		if err := f.fs.Folders().Settle(context.Background()); !f.unlessFull(err) || !f.excuse(err) || !f.flush() {
			return
		}
		f.apply(tree.counted)
		f.acknowledge()
	}
	f.checkQuotas("a change")
}

// storeFilms gives a folder enough files of about one size that they can be laid side by side.
func (f *folders) storeFilms() {
	dir, path := f.someFolder()
	size := 12_000 + f.rng.IntN(20_000)
	for _, name := range names[:min(len(names), len(f.config.disks))] {
		if f.current[dir].entries[name] == 0 && !f.down {
			f.createAt(dir, name, fs.Node{Mode: syscall.S_IFREG | 0o644})
		}
		if id := f.current[dir].entries[name]; id != 0 && !f.down && f.current[id].is(syscall.S_IFREG) {
			f.writeAt(id, 0, size+f.rng.IntN(1000))
		}
	}
	if s := f.current.own()[dir]; !f.down {
		s.OneDisk, s.Compress = blockstore.On, blockstore.Off
		f.setTo(dir, repaird.FolderChange{Path: path, OneDisk: s.OneDisk, Compress: s.Compress}, s)
	}
}

// finish requires the daemon of a whole pool to come to rest unasked, with each file as its names ask.
func (f *folders) finish() {
	if !f.current.hasSettings() {
		return
	}
	f.enter("conforming")
	if f.recount(); f.down || f.current.counting() {
		return
	}
	err := f.daemon.Secure(context.Background(), f.current.ofType(syscall.S_IFREG))
	if !f.conformed(err) || !f.conformed(f.rest()) || !f.flush() {
		return
	}
	f.apply(func(t tree) {
		floors := t.editSettings().floors
		maps.Copy(floors, t.asked())
	})
	f.acknowledge()
	f.count("folder: settled")
	f.auditEach()
	f.checkLaid()
	f.checkClasses()
}

// checkClasses requires that no data is kept safer than any file asks, or compressed against the wish of all. Shared data may be.
func (f *folders) checkClasses() {
	t, plain := f.current, true
	if f.tight || len(t[fs.Root].copies)+len(f.held) > 0 || slices.ContainsFunc(f.sharers, func(id fs.Inode) bool { return t[id] != nil }) {
		return
	}
	alone, asked := t.onOneDisk(), slices.Collect(maps.Values(t.asked()))
	t.eachName(top, func(id fs.Inode, above []fs.Inode) {
		plain = plain && !alone[id] && t.inForce(above).Compress == blockstore.Off
	})
	f.shardFiles(func(st *blockstore.Stripe, _ []shardFile) {
		if st.Live > 0 && !slices.Contains(asked, st.Tolerance) {
			f.failf("stripe %x keeps data as %v, and no file asks for the tolerance %d", st.ID, st.Code, st.Tolerance)
		}
	})
	if status := f.store.Status(); plain && status.Stored < status.Data {
		f.failf("%d bytes are kept in %d, and no file is to be compressed", status.Data, status.Stored)
	}
}

func (f *folders) auditStopped() {
	f.enter("audit of each tolerance")
	f.auditEach()
	if f.bearable() < f.tolerance && f.unharmed() && !f.tight && !f.reshaping && f.oneIn(4) {
		t := &trial{w: f.world}
		t.onClone("the loss of lowered files", t.outliveLowered)
	}
}
