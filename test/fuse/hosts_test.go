package fuse_test

import (
	"testing"

	"crfs/test/output"
)

func TestAPoolOnOtherHosts(t *testing.T) {
	t.Parallel()
	p := onHosts(t, 3)
	p.init().set(`repair.delay = "100ms"`).mount()
	want := writeTree(t, p.path("a"), 1, 20, 12*mib)
	p.remount()
	expectTree(t, p.path("a"), want)

	p.blank(0)
	p.waitStatus("the blank to be adopted", func(s output.Status) bool {
		return s.State == output.Healthy && p.labelled(0)
	})
	p.run("scrub").exits(exitOK)
	p.pull(1)
	p.remount()
	expectTree(t, p.path("a"), want)
}
