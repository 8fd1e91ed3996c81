package fuse_test

import (
	"errors"
	"flag"
	"os"
	"slices"
	"strings"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	"crfs/test/output"
)

var pileScale = flag.Int64("pile", 30, "the size of the odd disks, in percent of 1800, 1400, 800, 400, 400 and 200 MiB")

// reserve is what each disk holds back for the journal and for compaction.
const reserve = 28 * mib

func available(t testing.TB, path string) int64 {
	var fs unix.Statfs_t
	check(t, unix.Statfs(path, &fs))
	return int64(fs.Bavail) * int64(fs.Frsize) //nolint:unconvert // 32 bits on some platforms
}

// fillWatchingDf writes a file until the pool is full. It returns its size, and by how much df was off at worst on the way.
func (p *pool) fillWatchingDf(name string) (size, worst int64) {
	p.t.Helper()
	f, err := os.Create(p.path(name))
	check(p.t, err)
	var promises []int64
	for data := randomBytes(1, mib); err == nil; {
		// df lags by the stripes that are being written just then, which is much on small disks.
		settled := *pileScale < 100 && size%(24*mib) == 0
		if settled {
			check(p.t, f.Sync())
		}
		if settled || *pileScale >= 100 {
			promises = append(promises, size+available(p.t, p.mnt))
		}
		var n int
		n, err = f.Write(data)
		size += int64(n)
	}
	if err = errors.Join(err, f.Sync(), f.Close()); !errors.Is(err, syscall.ENOSPC) {
		p.t.Fatalf("filling the pool: %v", err)
	}
	promises = append(promises, size+available(p.t, p.mnt))
	return size, max(slices.Max(promises)-size, size-slices.Min(promises))
}

func TestOddDisksHoldAllButTheLargest(t *testing.T) {
	t.Parallel()
	p := newPool(t)
	var free int64
	for i, size := range []int64{1800, 1400, 800, 400, 400, 200} {
		if path := p.addLoop(size * *pileScale / 100 * mib); i >= 2 {
			free += available(t, path)
		}
	}
	p.init("--tolerate", "2").mount()
	want := writeTree(t, p.mnt, 1, 20, 8*mib)
	size, off := p.fillWatchingDf("big")
	s, best := p.expectState(output.Healthy), free-4*reserve
	t.Logf("the four smaller disks have %d MiB free, %d after the reserves; the pool holds %d; df was off by %d at worst", free/mib, best/mib, s.Used/mib, off/mib)
	if !s.AutoWidth || s.Redundancy != 2 || s.Used < best*92/100 || off > size/20 {
		t.Fatalf("the pool holds %d of %d bytes, and df was off by %d:\n%s", s.Used, best, off, p.run("status").output())
	}

	// The narrowest stripes have only one shard elsewhere.
	p.unmount()
	p.pull(0, 1)
	p.mount()
	tool(t, "cksum", p.path("big"))
	check(t, os.Remove(p.path("big")))
	expectTree(t, p.mnt, want)
}

func TestAnAutoWidthFollowsTheDisks(t *testing.T) {
	t.Parallel()
	p := onLoops(t, 3, 96*mib).init("--width", "3").mount()
	want := writeTree(t, p.mnt, 1, 20, 64*mib)
	p.run("disk remove", p.disks[0]).exits(exitFailed).says("needs 3")
	if f := p.changeAsForecast("convert", "--width", "auto"); f.Move != 0 || !f.After.AutoWidth {
		t.Errorf("got %+v", f)
	}
	added := p.changeAsForecast("disk add", p.addLoop(96*mib))
	if f := p.changeAsForecast("rebalance"); f.After.Code != "rs 3+1" || f.After.Capacity < added.After.Capacity+16*mib {
		t.Errorf("adding gave %+v, and rebalancing %+v", added, f)
	}
	p.changeAsForecast("disk remove", p.disks[0])
	p.run("disk remove", "--dry-run", p.disks[1]).exits(exitFailed).says("would have room for")
	p.changeAsForecast("disk add", p.addLoop(128*mib))
	p.unmount()
	p.pull(1)
	p.run("disk remove", p.disks[1]).exits(exitOK)

	check(t, os.Remove(p.config))
	p.run("import", append([]string{"--index", p.index + "2"}, p.disks[2:]...)...).exits(exitOK).says("auto width")
	if text, err := os.ReadFile(p.config); err != nil || !strings.Contains(string(text), `width = "auto"`) {
		t.Errorf("the config is (error %v):\n%s", err, text)
	}
	if s := p.expectState(output.Healthy); s.Redundancy != 1 || s.Code != "rs 2+1" {
		t.Errorf("got:\n%s", p.run("status").output())
	}
	p.pull(2)
	p.mount()
	expectTree(t, p.mnt, want)
}

func TestStripesKeepTheirToleranceWhileADiskIsAway(t *testing.T) {
	t.Parallel()
	p := onDirs(t, 5).init("--tolerate", "1").mount()
	p.pull(0)
	p.waitDisks(output.DiskAbsent, 0)
	p.expectState(output.Degraded) // though it holds no shard
	want := writeTree(t, p.mnt, 1, 5, 32*mib)
	p.unmount()
	p.pull(1)
	p.mount("--read-only")
	expectTree(t, p.mnt, want)
}

func TestAFullPoolWidensAndThenSurvivesMore(t *testing.T) {
	t.Parallel()
	p := newPool(t)
	for _, size := range []int64{160, 128, 96} {
		p.addLoop(size * mib)
	}
	p.init().mount()
	want := writeTree(t, p.mnt, 1, 20, 48*mib)
	p.fillUp("big")
	p.run("disk add", p.addLoop(160*mib)).exits(exitOK).says("after crfs rebalance")
	p.changeAsForecast("rebalance")
	p.run("convert", "--tolerate", "2").exits(exitFailed).says("would have room for")
	p.run("disk add", p.addLoop(96*mib)).exits(exitOK)
	p.changeAsForecast("convert", "--tolerate", "2")
	p.unmount()
	p.pull(0, 3)
	p.mount()
	tool(t, "cksum", p.path("big"))
	check(t, os.Remove(p.path("big")))
	expectTree(t, p.mnt, want)
}
