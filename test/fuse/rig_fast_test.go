package fuse_test

import (
	"errors"
	"os"
	"slices"
	"strings"

	"golang.org/x/sys/unix"

	"crfs/test/output"
)

// A fastPool knows which of its disks are fast.
type fastPool struct {
	*pool
	hard, fast []int
}

// withFast takes the disks so far for hard disks.
func withFast(p *pool) *fastPool { return &fastPool{pool: p, hard: p.all()} }

// ssd makes a bay for a fast disk: a loop disk, or with no size a directory. It tells crfs nothing.
func (p *fastPool) ssd(size int64) string {
	p.t.Helper()
	p.fast = append(p.fast, len(p.disks))
	if size == 0 {
		return p.addDir()
	}
	return p.addLoop(size)
}

// create makes a pool with a fast disk of each size.
func (p *fastPool) create(sizes []int64, flags ...string) result {
	p.t.Helper()
	args := slices.Concat([]string{"--index", p.index}, flags, p.disks)
	for _, size := range sizes {
		args = append(args, "--fast", p.ssd(size))
	}
	return p.run("init", args...).exits(exitOK)
}

// resting makes a pool of p's disks and a fast one of each size, mounts it, and waits for it to rest.
func resting(p *pool, sizes ...int64) *fastPool {
	p.t.Helper()
	f := withFast(p)
	f.create(sizes)
	f.set(holdRepairs).mount().waitRest()
	return f
}

// addFast gives a mounted pool a fast disk, which has none of its data in the cache.
func (p *fastPool) addFast(size int64) {
	p.t.Helper()
	p.run("disk add", "--fast", p.ssd(size)).exits(exitOK)
	p.waitRest()
}

func (p *pool) waitRest() output.Status {
	p.t.Helper()
	return p.waitStatus("the pool to rest", func(s output.Status) bool { return s.Resting })
}

func (p *pool) waitAllSettled() output.Status {
	p.t.Helper()
	return p.waitStatus("the pool to settle", func(s output.Status) bool { return s.Unsettled == 0 && len(s.Work) == 0 })
}

// waitAwake waits until all has settled, and the pool gives that reason for not resting.
func (p *pool) waitAwake(why string) {
	p.t.Helper()
	p.waitStatus("the pool to stay awake", func(s output.Status) bool {
		return !s.Resting && s.Fast.Settled.IsZero() && s.Unsettled == 0 && strings.Contains(s.Fast.WhyAwake, why)
	})
}

func (p *pool) settle() {
	p.t.Helper()
	p.run("settle").exits(exitOK).says("The hard disks hold everything")
	p.waitRest()
}

func (p *pool) expectUnsettled() output.Status {
	p.t.Helper()
	s := p.status()
	if !s.Resting || s.Unsettled == 0 || s.UnsettledSince.IsZero() {
		p.t.Fatalf("the pool should rest, with changes that are unsettled:\n%s", p.run("status").output())
	}
	return s
}

// writeUnsettled is writeTree in a folder of the pool, which must go on resting. It leaves stripes on the fast disks, and a tail.
func (p *fastPool) writeUnsettled(folder string, seed uint64) tree {
	p.t.Helper()
	want := writeTree(p.t, p.path(folder), seed, 10, (4*len(p.hard)-3)*mib)
	p.expectUnsettled()
	return want
}

// crash ends the daemon with no chance to settle, and clears its mount.
func (p *pool) crash() {
	p.t.Helper()
	p.kill()
	check(p.t, detach(p.mnt))
}

// onHardDisksAlone crashes the pool if it is mounted, and runs body on a mount that lacks the fast disks, the index and the given hard ones.
func (p *fastPool) onHardDisksAlone(body func(), gone ...int) {
	p.t.Helper()
	if p.daemon != nil {
		p.crash()
	}
	p.withOnlyTheRest(slices.Concat(p.fast, gone), body)
}

// flush has the kernel write now what it would write to the loop disks later.
func (p *pool) flush(disks []int) {
	p.t.Helper()
	for _, i := range disks {
		dir, err := os.Open(p.disks[i])
		check(p.t, err)
		check(p.t, errors.Join(unix.Syncfs(int(dir.Fd())), dir.Close()))
	}
}

// wokenBy returns the hard disks that are read or written for work, of whose shards the kernel has nothing cached.
// Requests with no bytes do not count, as any program's sync(2) sends every disk a flush.
func (p *fastPool) wokenBy(work func()) (woken []int) {
	p.t.Helper()
	p.flush(p.hard)
	before := map[int]int64{}
	traffic := func(disk int) int64 { io := p.deviceIO(disk); return io.Read + io.Written }
	for _, disk := range p.hard {
		for _, path := range p.shardFiles(disk) {
			if f, err := os.Open(path); !errors.Is(err, os.ErrNotExist) {
				check(p.t, err)
				check(p.t, errors.Join(unix.Fadvise(int(f.Fd()), 0, 0, unix.FADV_DONTNEED), f.Close()))
			}
		}
		before[disk] = traffic(disk)
	}
	work()
	p.flush(p.hard)
	return slices.DeleteFunc(slices.Clone(p.hard), func(disk int) bool { return traffic(disk) == before[disk] })
}

func (p *fastPool) expectAsleep(what string, work func()) {
	p.t.Helper()
	if woken := p.wokenBy(work); len(woken) > 0 {
		p.t.Errorf("%s woke the disks %v", what, woken)
	}
}

func (p *fastPool) hardShards() (paths []string) {
	for _, disk := range p.hard {
		paths = append(paths, p.shardFiles(disk)...)
	}
	return paths
}
