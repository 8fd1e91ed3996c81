package fuse_test

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"crfs/test/output"
)

func (p *pool) switchCompression(on bool) {
	p.t.Helper()
	text, err := os.ReadFile(p.config)
	check(p.t, err)
	others := strings.NewReplacer("\ncompress = true", "", "\ncompress = false", "").Replace(string(text))
	check(p.t, os.WriteFile(p.config, []byte(others), 0o600))
	p.set(fmt.Sprint("compress = ", on)).run("reload").exits(exitOK)
}

func (p *pool) shardBytes() (sum int64) {
	for disk := range p.disks {
		sum += totalSize(p.shardFiles(disk))
	}
	return sum
}

func TestCompressionIsSwitchedAtAnyTimeAndCounted(t *testing.T) {
	t.Parallel()
	const size = 8 * mib
	p := onDirs(t, 3).initWith("", "--code", "rs").mount()
	// write returns the share of its size that a file takes on the disks, and by df.
	write := func(name string, data []byte) (stored, used float64) {
		var before, after unix.Statfs_t
		held := p.shardBytes()
		check(t, unix.Statfs(p.mnt, &before))
		check(t, writeDurably(p.path(name), data))
		check(t, unix.Statfs(p.mnt, &after))
		grown := int64(after.Blocks-after.Bfree-(before.Blocks-before.Bfree)) * after.Frsize
		return float64(p.shardBytes()-held) / 1.5 / size, float64(grown) / size
	}
	files := map[string][]byte{"before": textBytes(1, size), "text": textBytes(2, size), "noise": randomBytes(3, size), "after": textBytes(4, size)}
	for _, c := range []struct {
		name        string
		on          bool
		least, most float64
	}{{"before", false, 1, 1.02}, {"text", true, 0.1, 0.35}, {"noise", true, 1, 1.02}, {"after", false, 1, 1.02}} {
		p.switchCompression(c.on)
		// The last of a file may be a tail, which df counts whole and the shards not at all.
		if stored, used := write(c.name, files[c.name]); stored < c.least-0.13 || stored > c.most || used < c.least-0.01 || used > c.most+0.13 {
			t.Errorf("%q takes %.2f of its size on the disks, and %.2f by df", c.name, stored, used)
		}
		p.remount()
	}
	s := p.status()
	if c := s.Compression; c == nil || c.On || c.Data != 4*size || c.Ratio < 1.15 || c.Ratio > 1.35 || c.Stored > s.Used {
		t.Errorf("status has %+v, and %d bytes used", c, s.Used)
	}
	p.run("status").says("ratio 1.")

	// Compaction must not swell what was compressed, though compression is off.
	for _, name := range []string{"before", "noise", "after"} {
		check(t, os.Remove(p.path(name)))
	}
	check(t, os.Truncate(p.path("text"), size/3))
	waitFor(t, "compaction", func() bool { return p.shardBytes() < size/3*35/100*3/2 })
	p.remount()
	if expectFile(t, p.path("text"), files["text"][:size/3]); p.shardBytes() > size/3*35/100*3/2 {
		t.Errorf("the shards take %d bytes", p.shardBytes())
	}
}

func TestACompressedPoolTakesMoreThanItsSize(t *testing.T) {
	t.Parallel()
	p := onLoops(t, 3, 96*mib).initWith("encrypt,compress", "--code", "rs").mount()
	data, room := textBytes(1, 16*mib), p.status().Free
	files := int(room/int64(len(data))) + 2
	for i := range files {
		check(t, writeDurably(p.path(fmt.Sprint(i)), data))
	}
	if s := p.expectState(output.Healthy); s.Free < room/3 || s.Capacity > room*11/10 {
		t.Errorf("of %d bytes, %d are free, and the capacity is now %d", room, s.Free, s.Capacity)
	}
	p.remount()
	expectFile(t, p.path(fmt.Sprint(files-1)), data)
}

func TestSourceCodeTakesAThirdOfItsSize(t *testing.T) {
	t.Parallel()
	needTools(t, "go")
	source := filepath.Join(strings.TrimSpace(tool(t, "go", "env", "GOROOT")), "src", "go")
	p := onDirs(t, 6).initWith("encrypt,compress").mount()
	tool(t, "cp", "-rL", "--no-preserve=mode", source, p.path("src"))
	p.remount()
	tool(t, "diff", "-r", source, p.path("src"))
	if c := p.status().Compression; c == nil || c.Ratio < 1/0.35 {
		t.Errorf("status has %+v", c)
	}
}
