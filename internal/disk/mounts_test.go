package disk_test

import (
	"bytes"
	"errors"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"crfs/internal/disk"
	"crfs/test/loopdisk"
)

const diskSize = 64 << 20

func ext4(t *testing.T) (*loopdisk.Disk, disk.Dir) {
	t.Parallel()
	d := loopdisk.ForTest(t, diskSize).Disks[0]
	dir := open(t, disk.OS{}, d.Path)
	put(t, dir, "label", random(page))
	return d, dir
}

func need(t *testing.T, tools ...string) {
	t.Helper()
	for _, tool := range tools {
		if _, err := exec.LookPath(tool); err != nil && os.Getenv("CI") != "true" {
			t.Skipf("%v; run scripts/setup test", err)
		}
	}
}

func run(t *testing.T, name string, args ...string) {
	t.Helper()
	if out, err := exec.Command(name, args...).CombinedOutput(); err != nil {
		t.Fatalf("%s: %v: %s", name, err, out)
	}
}

func unmountLater(t *testing.T, path string) {
	t.Cleanup(func() { must(t, unix.Unmount(path, unix.MNT_DETACH)) })
}

func waitFor(t *testing.T, what string, done func() bool) {
	t.Helper()
	for deadline := time.Now().Add(30 * time.Second); !done(); time.Sleep(5 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatal("gave up waiting for " + what)
		}
	}
}

func traffic(t *testing.T, d *loopdisk.Disk, do func()) loopdisk.Counters {
	t.Helper()
	before, err := d.IO()
	must(t, err)
	do()
	after, err := d.IO()
	must(t, err)
	return after.Sub(before)
}

func TestBareMountPointIsNeverWritten(t *testing.T) {
	d, dir := ext4(t)
	info, err := dir.Probe("label")
	mount, _ := filepath.EvalSymlinks(d.Path)
	if err != nil || info.Mount != mount || info.Device != d.Device() || info.Size > diskSize {
		t.Errorf("probe of %s: %+v, %v", d.Device(), info, err)
	}
	must(t, unix.Unmount(d.Path, unix.MNT_DETACH))
	if second(dir.Probe("label")) == nil {
		t.Error("a lazy unmount went unnoticed")
	}
	put(t, dir, "late", random(page))
	wantList(t, open(t, disk.OS{}, d.Path), ".")
}

func TestAllocateTakesSpaceAndABindMountShowsItsRoot(t *testing.T) {
	d, dir := ext4(t)
	path := t.TempDir()
	must(t, errors.Join(dir.Mkdir("sub"), unix.Mount(d.Path+"/sub", path, "", unix.MS_BIND, "")))
	unmountLater(t, path)
	before, err := dir.Probe()
	must(t, err)
	f, err := dir.Create("reserve")
	must(t, err)
	must(t, errors.Join(f.Allocate(diskSize/4), f.Sync(), f.Close()))
	after, err := open(t, disk.OS{}, path).Probe()
	if err != nil || before.Free-after.Free < diskSize/4 || after.Inodes != before.Inodes-1 || before.Root != "/" || after.Root != "/sub" {
		t.Errorf("before: %+v; after, through the bind mount: %+v, %v", before, after, err)
	}
}

func TestProbeNoticesAMountOverIt(t *testing.T) {
	d, dir := ext4(t)
	must(t, unix.Mount("none", d.Path, "tmpfs", 0, ""))
	unmountLater(t, d.Path)
	if second(dir.Probe("label")) == nil {
		t.Error("not noticed")
	}
}

func TestProbeNoticesAShutdown(t *testing.T) {
	d, dir := ext4(t)
	// The pull unmounts only the disk's own path.
	path := t.TempDir()
	must(t, unix.Mount(d.Path, path, "", unix.MS_BIND, ""))
	unmountLater(t, path)
	dir2 := open(t, disk.OS{}, path)
	must(t, errors.Join(second(dir2.Probe("label")), dir.Close(), d.Pull()))
	wantErr(t, "probe with a witness", second(dir2.Probe("label")), unix.EIO)
	wantErr(t, "probe without", second(dir2.Probe()), unix.EIO)
}

// forget drops one filesystem's caches, as drop_caches would for all of them:
// a remount prunes its unused names and inodes.
func forget(t *testing.T, d *loopdisk.Disk) {
	must(t, errors.Join(d.Stall(), d.Resume())) // writes everything out
	must(t, unix.Mount("", d.Path, "", unix.MS_REMOUNT|unix.MS_NOATIME, ""))
	device, err := os.Open(d.Device())
	must(t, err)
	must(t, errors.Join(unix.IoctlSetInt(int(device.Fd()), unix.BLKFLSBUF, 0), device.Close()))
}

func TestProbeWakesNoDisk(t *testing.T) {
	d, root := ext4(t)
	must(t, errors.Join(os.MkdirAll(d.Path+"/a/b/member/sub", 0o700), os.Symlink("a/b", d.Path+"/far"), os.Symlink("far", d.Path+"/link")))
	dir := open(t, disk.OS{}, d.Path+"/link/member")
	probe := func() { must(t, errors.Join(second(dir.Probe("missing", "sub/label")), second(dir.Probe()))) }
	for range 2 { // the second label replaces the one that is pinned
		put(t, dir, "sub/label", random(page))
		probe()
	}
	forget(t, d)
	if used := traffic(t, d, probe); used.Requests != 0 {
		t.Errorf("probing caused %+v", used)
	}
	if used := traffic(t, d, func() { wantErr(t, "open", second(root.Open("a/missing")), fs.ErrNotExist) }); used.Requests == 0 {
		t.Error("the caches were not dropped")
	}
}

func TestReadsFetchNoMoreAndNoLess(t *testing.T) {
	d, dir := ext4(t)
	put(t, dir, "shard", random(256*page))
	// O_DIRECT refuses the odd address, which leads to the buffered path.
	for name, buf := range map[string][]byte{"direct": disk.Buffer(8 * page), "buffered": disk.Buffer(8*page + 1)[1:]} {
		must(t, second(os.ReadFile(d.Path+"/shard"))) // another program fills the cache
		f, err := dir.Open("shard")
		must(t, err)
		used := traffic(t, d, func() {
			for _, off := range []int64{0, 8 * page, 0} {
				must(t, second(f.ReadAt(pages(buf), off)))
			}
		})
		if must(t, f.Close()); used.Read != 24*page {
			t.Errorf("%s: reading %d bytes fetched %d", name, 24*page, used.Read)
		}
	}
}

func TestCloseDoesNotWaitForAHungCall(t *testing.T) {
	d, dir := ext4(t)
	f, err := dir.Create("file")
	must(t, errors.Join(err, dir.Lock(), d.Stall()))
	done := make(chan error, 2)
	go func() { done <- f.WriteAt(pages(random(page)), 0) }()
	go func() { done <- dir.Mkdir("dir") }()
	waitFor(t, "both calls to hang", func() bool {
		stacks := make([]byte, 1<<20)
		hung := 0
		for stack := range strings.SplitSeq(string(stacks[:runtime.Stack(stacks, true)]), "\n\n") {
			if strings.Contains(stack, "[syscall") && strings.Contains(stack, t.Name()+".func") {
				hung++
			}
		}
		return hung == 2
	})
	must(t, errors.Join(f.Close(), dir.Close()))
	other := open(t, disk.OS{}, d.Path)
	must(t, errors.Join(other.Lock(), d.Resume(), <-done, <-done))
	wantFile(t, other, "file", 0, random(page))
	must(t, other.Close())
	waitFor(t, "all descriptors to close", func() bool { return unix.Unmount(d.Path, 0) == nil })
}

func TestBtrfsSubvolumesShareAFilesystem(t *testing.T) {
	t.Parallel()
	need(t, "mkfs.btrfs", "btrfs")
	d := loopdisk.RawForTest(t, 2*diskSize).Disks[0]
	run(t, "mkfs.btrfs", "-q", d.Device())
	must(t, unix.Mount(d.Device(), d.Path, "btrfs", 0, ""))
	unmountLater(t, d.Path)
	run(t, "btrfs", "subvolume", "create", d.Path+"/sub")
	top, err := open(t, disk.OS{}, d.Path).Probe()
	must(t, err)
	sub, err := open(t, disk.OS{}, d.Path+"/sub").Probe()
	if err != nil || sub.Filesystem != top.Filesystem || sub.Device != d.Device() {
		t.Errorf("the subvolume is %+v, %v; its parent is %+v", sub, err, top)
	}
	checkContract(t, disk.OS{}, d.Path+"/sub")
}

func TestMemberOnFUSE(t *testing.T) {
	for name, tools := range map[string]struct{ mkfs, daemon []string }{
		"exfat": {[]string{"mkfs.exfat"}, []string{"mount.exfat-fuse", "-d"}},
		"ntfs":  {[]string{"mkntfs", "--fast", "--quiet"}, []string{"ntfs-3g", "-o", "no_detach"}},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			need(t, tools.mkfs[0], tools.daemon[0])
			d := loopdisk.RawForTest(t, diskSize).Disks[0]
			run(t, tools.mkfs[0], append(tools.mkfs[1:], d.Device())...)
			kill := serve(t, d, tools.daemon)
			checkContract(t, disk.OS{}, d.Path)
			checkOddLengths(t, d.Path)

			dir := open(t, disk.OS{}, d.Path)
			must(t, second(dir.Probe("file")))
			kill()
			wantErr(t, "probe of a dead daemon", second(dir.Probe("file")), unix.ENOTCONN)
		})
	}
}

func serve(t *testing.T, d *loopdisk.Disk, command []string) (kill func()) {
	daemon := exec.Command(command[0], append(command[1:], d.Device(), d.Path)...)
	must(t, daemon.Start())
	kill = func() { _, _ = daemon.Process.Kill(), daemon.Wait() } // both fail the second time
	t.Cleanup(kill)
	waitFor(t, command[0], func() bool {
		var stat unix.Statfs_t
		return unix.Statfs(d.Path, &stat) == nil && stat.Type == unix.FUSE_SUPER_MAGIC
	})
	unmountLater(t, d.Path)
	return kill
}

func TestLocateGivesThePlaceOnTheDevice(t *testing.T) {
	_, dir := ext4(t)
	want := random(3 * page)
	put(t, dir, "shard", want)
	info, err := dir.Probe()
	must(t, err)
	device, err := os.Open(info.Device)
	must(t, err)
	defer func() { must(t, device.Close()) }()
	got := make([]byte, page)
	must(t, second(device.ReadAt(got, int64(dir.Locate("shard")))))
	if !bytes.Equal(got, want[:page]) || dir.Locate("missing") != 0 {
		t.Errorf("the file is not at %d, or a missing one is at %d", dir.Locate("shard"), dir.Locate("missing"))
	}
}
