package fastcache_test

import (
	"bytes"
	"math/rand/v2"
	"syscall"
	"testing"

	"crfs/blockstore/internal/fastcache"
	"crfs/blockstore/internal/format"
	"crfs/blockstore/internal/member"
	"crfs/blockstore/internal/rig"
	"crfs/internal/disk"
	"crfs/internal/disk/simdisk"
)

const limit = 64 * disk.PageSize

// A bench is a cache on the first disk of a pool.
type bench struct {
	*rig.Pool
	*fastcache.Cache
	home *member.Conn
}

func newBench(t *testing.T) *bench {
	p := rig.New(t, rig.RS(1, 1))
	b := &bench{Pool: p, home: p.Members.Get(1)}
	b.mount()
	return b
}

func (b *bench) mount() {
	b.Cache = new(fastcache.Cache)
	b.Tend(b.home, limit)
}

// pages returns what the shard file with a key has there.
func pages(key format.PageKey, first, count int) (all []byte) {
	for page := range count {
		buf := disk.Buffer(disk.PageSize)
		_, _ = rand.NewChaCha8([32]byte{byte(key), byte(first + page)}).Read(buf) // never fails
		key.Sign(buf, first+page)
		all = append(all, buf...)
	}
	return append(disk.Buffer(len(all))[:0], all...)
}

func (b *bench) read(key format.PageKey, first, count int) {
	if b.Wants(key, first, count) {
		b.Add(key, first, pages(key, first, count))
	}
}

func (b *bench) has(t *testing.T, key format.PageKey, first, count int) bool {
	t.Helper()
	got := disk.Buffer(count * disk.PageSize)
	hit := b.Read(key, first, got)
	if hit && !bytes.Equal(got, pages(key, first, count)) {
		t.Fatalf("pages %d+%d of %d have wrong bytes", first, count, key)
	}
	return hit
}

func TestPagesAreFoundFromMemoryFromFilesAndAfterAMount(t *testing.T) {
	b := newBench(t)
	b.read(1, 3, 2)
	b.Written([]format.PageRun{{Key: 1, First: 5, Pages: 4}}, [][]byte{pages(1, 5, 4)}, false)
	for _, next := range []func(){func() {}, func() { b.Tend(b.home, limit) }, b.mount} {
		next()
		if !b.has(t, 1, 4, 3) || b.has(t, 1, 2, 2) || b.has(t, 1, 8, 2) || b.has(t, 2, 4, 1) || b.Wants(1, 3, 6) {
			t.Fatal("it does not have just the pages 3 to 8")
		}
	}
}

func TestTheOldestGoesFirstUnlessItIsReadAgain(t *testing.T) {
	b := newBench(t)
	for key := range format.PageKey(40) {
		b.read(key+2, 1, 4)
		b.read(1, 1, 1)
		b.Tend(b.home, limit)
	}
	if !b.has(t, 1, 1, 1) || !b.has(t, 41, 1, 4) || b.has(t, 2, 1, 4) {
		t.Error("it has not kept the newest and the one in use")
	}
	var size int64
	for _, name := range b.Files(0, format.CacheDir) {
		n, err := b.Disk(0).Size(name)
		rig.Must(t, err)
		size += n
	}
	if size > limit || size != b.Bytes(b.home) {
		t.Errorf("its files take %d bytes, and it counts %d of %d", size, b.Bytes(b.home), limit)
	}
	b.Tend(b.home, 0)
	if left := b.Files(0, format.CacheDir); len(left) > 0 || b.InUse() {
		t.Errorf("with no room it keeps %v", left)
	}
}

func TestLargeFilesTakeOnlyAShareOfEachSpell(t *testing.T) {
	b := newBench(t)
	write := func(key format.PageKey, bulk bool) bool {
		b.Written([]format.PageRun{{Key: key, First: 1, Pages: 20}}, [][]byte{pages(key, 1, 20)}, bulk)
		return b.has(t, key, 1, 20)
	}
	if !write(1, true) || !write(2, true) || write(3, true) || !write(4, false) {
		t.Error("it has not taken two large ones and the small one")
	}
	b.NewSpell()
	if !write(5, true) {
		t.Error("it takes no large one after a rest")
	}
}

func TestHarmToItsFilesCostsOnlyAMiss(t *testing.T) {
	for name, harm := range map[string]func(d *simdisk.Disk, file, other string) error{
		"a flipped page": func(d *simdisk.Disk, file, _ string) error { return d.Flip(file, disk.PageSize+9) },
		"a flipped list": func(d *simdisk.Disk, file, _ string) error { return d.Flip(file, 22) },
		"cut short":      func(d *simdisk.Disk, file, _ string) error { return d.Truncate(file, disk.PageSize) },
		"deleted":        func(d *simdisk.Disk, file, _ string) error { return d.Delete(file) },
		"swapped":        func(d *simdisk.Disk, file, other string) error { return d.Copy(other, d, file) },
	} {
		t.Run(name, func(t *testing.T) {
			b := newBench(t)
			for key := range format.PageKey(2) {
				b.read(key, 1, 1)
				b.Tend(b.home, limit)
			}
			files := b.Files(0, format.CacheDir)
			rig.Must(t, harm(b.Disk(0), files[0], files[1]))
			b.mount()
			if b.has(t, 0, 1, 1) || !b.has(t, 1, 1, 1) || !b.Wants(0, 1, 1) || !b.home.Writable() {
				t.Error("more or less than the harmed file is forgotten")
			}
		})
	}
}

func TestOnlyARealFailureFaultsItsMember(t *testing.T) {
	for failure, faults := range map[error]bool{syscall.ENOSPC: false, syscall.EIO: true} {
		b := newBench(t)
		reserve := b.home.Room().ReserveBytes
		b.Fail(simdisk.OpWrite, format.CacheDir, failure, 0)
		b.read(1, 1, 1)
		b.Tend(b.home, limit)
		if b.home.Writable() == faults || b.has(t, 1, 1, 1) || b.home.Room().ReserveBytes != reserve {
			t.Errorf("after %v the member takes writes: %v, and has %d of its reserve of %d", failure, b.home.Writable(), b.home.Room().ReserveBytes, reserve)
		}
	}
}

func TestItsMemberMayGoDuringARead(t *testing.T) {
	b := newBench(t)
	b.read(1, 1, 1)
	b.Tend(b.home, limit)
	b.Host.SetHook(func(simdisk.Call) error {
		b.Tend(nil, 0)
		return syscall.EIO
	})
	if b.has(t, 1, 1, 1) || b.InUse() {
		t.Error("it goes on without its member")
	}
	b.Host.SetHook(nil)
}
