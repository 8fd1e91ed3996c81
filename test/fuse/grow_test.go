package fuse_test

import (
	"errors"
	"fmt"
	"os"
	"strings"
	"syscall"
	"testing"

	"crfs/test/output"
)

func TestAPoolGrowsAndShrinksWhileMounted(t *testing.T) {
	t.Parallel()
	const comment = "# the disks behind the sofa"
	p := onDirs(t, 3).init().set(comment).mount()
	want := []tree{writeTree(t, p.mnt, 1, 50, 32*mib)}
	expectCode := func(code string, tolerance int) {
		t.Helper()
		if s := p.expectState(output.Healthy); !strings.HasSuffix(s.Code, code) || s.Tolerance != tolerance || s.Redundancy != tolerance || len(s.Warnings) != 1 { // the directories share a device
			t.Fatalf("want %s:\n%s", code, p.run("status").output())
		}
		want = append(want, writeTree(t, p.mnt, uint64(len(want)+1), 10, mib))
	}
	p.run("convert", "--width", "4", "--tolerate", "2").exits(exitFailed)
	p.run("disk add", p.addDir()).exits(exitOK)
	p.run("convert", "--width", "4", "--tolerate", "2").exits(exitOK)
	expectCode("2+2", 2)

	p.run("disk add", p.addDir()).exits(exitOK)
	p.run("disk add", p.addDir()).exits(exitOK)
	p.run("convert", "--code", "clay", "--width", "6").exits(exitOK)
	expectCode("clay 4+2", 2)

	p.run("disk remove", p.disks[0]).exits(exitFailed).says("needs 6")
	var replaced output.Outcome
	p.run("disk replace", "--json", p.disks[0], p.addDir()).exits(exitOK).decode(&replaced)
	if replaced.Copied == 0 || replaced.Copied != replaced.Stripes {
		t.Errorf("a disk that reads was not simply copied: %+v", replaced)
	}
	expectEmpty(t, p.disks[0])

	p.unmount()
	p.run("convert", "--width", "5").exits(exitOK)
	p.pull(1)
	p.run("disk remove", p.disks[1]).exits(exitOK)
	p.plug(1)
	p.mount()
	expectCode("3+2", 2)
	text, err := os.ReadFile(p.config)
	if config := string(text); err != nil || !strings.Contains(config, comment) || strings.Contains(config, p.disks[0]) || strings.Contains(config, p.disks[1]) {
		t.Errorf("the config is (error %v):\n%s", err, text)
	}

	p.unmount()
	p.pull(2, 3)
	check(t, os.RemoveAll(p.index))
	p.mount()
	expectTree(t, p.mnt, want...)
}

// fillUp writes until the pool is full, and returns how much it took.
func (p *pool) fillUp(name string) (took int64) {
	p.t.Helper()
	f, err := os.Create(p.path(name))
	check(p.t, err)
	for data := randomBytes(1, mib); err == nil; {
		if _, err = f.Write(data); err == nil && took%(16*mib) == 0 {
			err = f.Sync()
		}
		took += mib
	}
	if err = errors.Join(err, f.Close()); !errors.Is(err, syscall.ENOSPC) {
		p.t.Fatalf("filling the pool: %v", err)
	}
	return p.status().Used
}

func TestUnequalDisksAreFilled(t *testing.T) {
	t.Parallel()
	p := newPool(t)
	var raw int64
	add := func(size int64) string {
		path := p.addLoop(size)
		raw += available(t, path) - reserve
		return path
	}
	// No disk is over a third of the whole, so 2+1 can use all of each.
	expectFull := func(name string) {
		t.Helper()
		held, best := p.fillUp(name), raw*2/3
		text := fmt.Sprintf("%s: the pool holds %d MiB, of %d at best", name, held/mib, best/mib)
		if t.Log(text); held < best*95/100 {
			t.Error(text)
		}
	}
	for _, size := range []int64{96, 128, 160, 160} {
		add(size * mib)
	}
	p.init("--width", "3", "--tolerate", "1").mount()
	expectFull("four disks")

	p.run("disk add", add(192*mib)).exits(exitOK)
	var moved output.Outcome
	p.run("rebalance", "--json").exits(exitOK).decode(&moved)
	if moved.Written > 192*mib*2/3 {
		t.Errorf("rebalance moved %d bytes, where two thirds of the new disk would do", moved.Written)
	}
	expectFull("five disks")
}
