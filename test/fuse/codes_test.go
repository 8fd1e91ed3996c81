package fuse_test

import (
	"testing"

	"crfs/test/output"
)

// holdRepairs keeps the daemon from rebuilding before `crfs repair` asks.
const holdRepairs = `repair.delay = "1h"`

func (p *pool) rebuild(flags ...string) (r output.Outcome) {
	p.t.Helper()
	p.run("repair", append(flags, "--json")...).exits(exitOK).decode(&r)
	p.expectState(output.Healthy)
	return r
}

func TestEachCodeDegradedAndRepaired(t *testing.T) {
	t.Parallel()
	for _, c := range []struct {
		spec        string
		tolerance   int
		cooperative bool
	}{
		{"mscr", 3, true},
		{"mbcr --tolerate 3 --helpers 4 --joint 2", 3, true},
		{"clay", 2, false},
		{"rs", 2, false},
	} {
		t.Run(codeFlags(c.spec)[1], func(t *testing.T) {
			t.Parallel()
			p := onDirs(t, 6).init(codeFlags(c.spec)...).set(holdRepairs).mount()
			before := writeTree(t, p.mnt, 1, 30, 26*mib)
			p.pull(0, 3)
			during := writeTree(t, p.mnt, 2, 10, 2*mib)
			p.remount()
			expectTree(t, p.mnt, before, during)

			p.blank(0, 3)
			if r := p.rebuild(); r.Read == 0 || r.Read > r.DecodeRead {
				t.Errorf("the planner's choice: %+v", r)
			}
			p.unmount()
			p.blank(1, 2)
			if r := p.rebuild("--method", "decode"); r.Decoded == 0 || r.Cooperative > 0 {
				t.Errorf("decoding: %+v", r)
			}
			p.mount()
			p.blank(4, 5)
			if r := p.rebuild("--method", "cooperative"); r.Cooperative == 0 && len(r.WhyDecoded) == 0 {
				t.Errorf("cooperative repair: %+v", r)
			} else if c.cooperative && r.Decoded > 0 {
				t.Errorf("the paper repairs any two losses cooperatively: %+v", r)
			}

			// Every shard has been rebuilt by now.
			p.run("scrub").exits(exitOK)
			p.expectBlameOnly()
			p.unmount()
			p.pull(p.all()[:c.tolerance]...)
			p.mount("--read-only")
			expectTree(t, p.mnt, before, during)
		})
	}
}

// The saving must be real at the block devices, where read-ahead would undo it.
func TestRebuildReadsAtTheDevices(t *testing.T) {
	t.Parallel()
	for _, c := range []struct {
		spec  string
		disks int
		pages int // of data in a full stripe
		most  float64
	}{
		{"clay", 6, 4096, 2.75},
		{"mscr", 8, 4096, 3.2},
		{"mbcr --tolerate 3 --helpers 4 --joint 2", 6, 21 * 113, 1.9},
		{"rs", 6, 4096, 4.3},
	} {
		t.Run(codeFlags(c.spec)[1], func(t *testing.T) {
			t.Parallel()
			p := onLoops(t, c.disks, 256*mib).init(codeFlags(c.spec)...).mount()
			// What a shard costs depends on its role, so each disk gets one whole stripe in each.
			pagePayload := 4088
			if suiteHas("encrypt") {
				pagePayload -= 16 // the tag
			}
			var want []tree
			for i := range c.disks {
				want = append(want, writeTreeOf(t, randomBytes, p.mnt, uint64(i), 0, c.pages*pagePayload))
			}
			p.unmount()
			p.pull(p.all()...)
			p.plug(p.all()[1:]...)
			p.blank(0)

			before := p.deviceIO(p.all()[1:]...)
			reported := p.rebuild().Read
			read := p.deviceIO(p.all()[1:]...).Sub(before).Read
			rebuilt := p.expectDisk(0, output.DiskOnline).Held
			ratio := float64(read) / float64(rebuilt)
			t.Logf("the devices read %d bytes to rebuild %d: %.2f; the report says %d", read, rebuilt, ratio, reported)
			if ratio > c.most {
				t.Errorf("%.2f bytes read for each one rebuilt, want at most %.2f", ratio, c.most)
			}
			if reported > read || reported < read*9/10 {
				t.Errorf("the report says %d bytes were read, and the devices %d", reported, read)
			}
			p.pull(1, 2)
			p.mount("--read-only")
			expectTree(t, p.mnt, want...)
		})
	}
}
