package sim

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"slices"
	"sync"
	"syscall"
	"testing"

	"crfs/blockstore"
	"crfs/coding"
	"crfs/fs"
	"crfs/internal/disk/simdisk"
	"crfs/internal/placement"
)

// A boxed world has its disks in enclosures, none of which has half of them. So the rest must start with no receipt.
type boxed struct {
	*world
	boxes map[*simdisk.Disk]string
	rule  placement.Rule // that it has, or is to be converted to
	safe  bool           // it was made with that rule, or a conversion has ended
}

var boxings = []struct {
	sizes []int
	code  coding.Spec
}{
	{[]int{2, 2, 2}, coding.Spec{Kind: coding.RS, N: 3, K: 2}},
	{[]int{2, 2, 1}, coding.Spec{Kind: coding.RS, N: 2, K: 1}},
	{[]int{3, 2, 2}, coding.Spec{Kind: coding.MSCR, N: 4, K: 2}},
	{[]int{3, 3, 2}, coding.Spec{Kind: coding.Clay, N: 6, K: 4}},
	{[]int{3, 2, 1, 1}, coding.Spec{Kind: coding.MBCR, N: 5, K: 2, D: 3, T: 2}},
}

func newBoxed(s setting) *boxed {
	b := &boxed{boxes: map[*simdisk.Disk]string{}}
	s.codes, s.storms, s.steps = codes, true, []step{
		{"domain lost", 1, func(*world) { b.loseOne() }},
		{"domain lost", 1, func(*world) { b.loseOne() }},
		{"reshaping", 1, func(*world) { b.reshapeWithin() }},
		{"repair", 1, (*world).heal},
		{"repair", 1, (*world).heal},
		{"file operations", 1, (*world).changeFiles},
		{"file operations", 1, (*world).changeFiles},
		{"file operations", 1, (*world).changeFiles},
		{"commit", 1, (*world).sync},
		{"tidying", 1, (*world).tidy},
		{"compaction", 1, func(w *world) { w.compact() }},
		{"background repair", 1, (*world).runDaemon},
	}
	b.world = newWorld(s)
	b.features = b.features[len(ownerSlips):]
	for _, f := range b.features {
		b.steps = append(b.steps, f.steps...)
	}
	b.features = append(b.features, feature{stopped: b.auditEachBox, healed: b.checkSpread})
	return b
}

func (b *boxed) create() {
	b.host.SetHook(b.hook)
	shape, names := pick(b.world, boxings), map[string]string{}
	for i, size := range shape.sizes {
		for range size {
			path := b.newDisk()
			b.config.disks, names[path] = append(b.config.disks, path), fmt.Sprint("box", i)
			b.boxes[b.host.Disk(path)] = names[path]
		}
	}
	b.rule = placement.Fixed(shape.code)
	if b.oneIn(2) {
		var err error
		b.rule, err = placement.Auto(0, len(names), shape.code.Tolerance())
		b.must(err, "choose automatic width")
	}
	first := b.rule
	b.safe, b.rule.SurviveDomain = !b.oneIn(3), true
	first.SurviveDomain = b.safe
	b.note("pool: in boxes", fmt.Sprintf("%v on %v, surviving them %t", b.rule, names, b.safe))
	b.tolerance, b.narrowest, b.model = shape.code.Tolerance(), b.rule.Narrowest(), newModel()
	opts := b.options(b.config.disks)
	opts.Enclosures = names
	_, err := blockstore.CreateWith(opts, first)
	b.must(err, "create the pool")
	b.whole = b.disksAt(b.config.disks)
}

// split returns the paths of the disks that are in a box, and of the others. It fails if the pool need not survive the loss of that box.
func (b *boxed) split(box string) (in, rest []string, ok bool) {
	for _, path := range b.paths {
		if d := b.host.Disk(path); d != nil && b.boxes[d] == box {
			in = append(in, path)
		} else if d != nil && has(d, "crfs.label") {
			rest = append(rest, path)
		}
	}
	return in, rest, b.safe && !slices.ContainsFunc(b.weak, func(d *simdisk.Disk) bool { return b.boxes[d] != box })
}

// loseOne pulls a box from the running pool. Nothing may then fail, though the world counts that as a storm.
func (b *boxed) loseOne() {
	in, _, ok := b.split(fmt.Sprint("box", b.rng.IntN(3)))
	if !ok {
		return
	}
	for _, path := range in {
		b.pullAt(path)
	}
	b.strict = true
	defer func() { b.strict = false }()
	for range 2 + b.rng.IntN(8) {
		if !b.down {
			pick(b.world, []func(){b.changeFiles, b.changeFiles, b.changeFiles, b.sync, b.sync, b.tidy, b.checkpoint, b.runDaemon})()
		}
	}
	if b.down {
		return
	}
	b.checkSpread()
	b.undisturbed = true
	defer func() { b.undisturbed = false }()
	if b.identify(b.fs, false) != nil && len(in) > b.tolerance {
		b.count("domain: went on without more than m disks")
	}
}

// reshapeWithin gives a command that leaves each box as large as it is. Half of the time the daemon is left to carry it on.
func (b *boxed) reshapeWithin() {
	ctx, cancel := context.WithCancel(context.Background())
	defer cancel()
	if b.oneIn(2) {
		cancel()
	}
	b.reshaping = true
	var err error
	switch old := pick(b.world, b.config.disks); {
	case !b.safe:
		b.begin("convert", b.rule.String())
		_, err = b.daemon.ConvertTo(ctx, b.rule)
		b.safe = err == nil && !b.down && !b.storm()
		if b.safe {
			b.count("domain: converted")
		}
	case len(b.paths) > maxDisks || b.host.Disk(old) == nil || b.oneIn(3):
		b.begin("rebalance", "")
		_, err = b.daemon.Rebalance(ctx)
	case b.oneIn(2):
		b.begin("add", b.newDisk())
		err = b.daemon.AddDisk(ctx, b.paths[len(b.paths)-1])
	default:
		path := b.newDisk()
		b.boxes[b.host.Disk(path)] = b.boxes[b.host.Disk(old)]
		b.begin("replace", old+" by "+path)
		_, err = b.daemon.ReplaceDisk(ctx, old, path)
	}
	b.logf("  %v", err)
	b.checkSpread()
}

// checkSpread goes by the records and the names, and asks the rule nothing.
func (b *boxed) checkSpread() {
	if b.down || !b.safe {
		return
	}
	status := b.store.Status()
	for _, g := range status.Groups {
		in := map[string]int{}
		for _, d := range status.Disks {
			if d.Enclosure != "" && slices.Contains(slices.Concat(g.Sound, g.Damaged), d.Member) {
				in[d.Enclosure]++
			}
			if in[d.Enclosure] > g.Code.Tolerance() {
				b.failf("%d stripes of %v lie on %d, too many of which are in %s", g.Stripes, g.Code, g.Sound, d.Enclosure)
			}
		}
	}
}

// auditEachBox takes what a crash has left without each box, and with no index. That must have every synced file, start, and take more.
func (b *boxed) auditEachBox() {
	for i := range 3 {
		in, rest, ok := b.split(fmt.Sprint("box", i))
		if !ok {
			continue
		}
		b.logf("  a start without %v", in)
		opts := b.options(rest)
		opts.Host = b.host.Durable(b.disksAt(rest), rest)
		store, err := blockstore.Open(opts)
		b.must(err, "open the other boxes")
		b.must(store.StartWriting(false), "start the other boxes")
		fsys, err := b.openFS(store)
		b.must(err, "open their files")
		b.identify(fsys, false)
		b.writeStripe(fsys)
		b.must(cmp.Or(fsys.Close(), store.Close()), "close the other boxes")
		b.count("domain: started without one")
	}
}

func (b *boxed) writeStripe(fsys *fs.FS) {
	attr, err := fsys.Create(fs.Root, "written without a box", fs.Node{Mode: syscall.S_IFREG | 0o644})
	b.must(err, "make a file on the other boxes")
	if _, err = fsys.Write(attr.Inode, 0, make([]byte, 100_000)); !errors.Is(err, syscall.EDQUOT) {
		b.must(cmp.Or(err, fsys.Sync()), "write to the other boxes")
	}
}

func TestAnyDomainMayBeLostThroughCrashes(t *testing.T) {
	crashes := cmp.Or(*crashesFlag, 12*crashesPerWorld)
	if testing.Short() && *crashesFlag == 0 {
		crashes = 2 * crashesPerWorld
	}
	var mu sync.Mutex
	total := tally{}
	eachSeed(*seedFlag, (crashes+crashesPerWorld-1)/crashesPerWorld, func(seed uint64) bool {
		s := setting{seed: seed}
		if *stepsFlag {
			s.trace = os.Stdout
		}
		b := newBoxed(s)
		err := b.attempt(func() {
			b.create()
			b.live()
		})
		if err != nil {
			t.Errorf("seed %d: %v\nrepeat it with: go test ./test/sim -run %s -seed %d -crashes 1 -steps\n%s", seed, err, t.Name(), seed, b.tail())
		}
		mu.Lock()
		defer mu.Unlock()
		total.add(b.tally)
		return err == nil
	})
	for _, event := range []string{"domain: went on without more than m disks", "domain: converted", "domain: started without one", "crash during: domain lost"} {
		t.Logf("%s: %d", event, total[event])
		if total[event] == 0 && !t.Failed() && crashes >= 12*crashesPerWorld {
			t.Errorf("this never happened: %q", event)
		}
	}
}
