package fuse_test

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"crfs/test/output"
)

// A box lists the disks of one enclosure.
type box []int

// inBoxes returns the flags that name the enclosures box0, box1 and so on.
func (p *pool) inBoxes(boxes ...box) (flags []string) {
	for i, disks := range boxes {
		var paths []string
		for _, disk := range disks {
			paths = append(paths, p.disks[disk])
		}
		flags = append(flags, "--domain", fmt.Sprintf("box%d=%s", i, strings.Join(paths, ",")))
	}
	return flags
}

func (p *pool) initSurviving(boxes []box, flags ...string) *pool {
	p.t.Helper()
	return p.init(slices.Concat(p.inBoxes(boxes...), flags, []string{"--survive-domain"})...).set(`disk_wait = "0s"`)
}

func (p *pool) expectDomainRedundancy(want int) output.Status {
	p.t.Helper()
	s := p.status()
	if s.DomainRedundancy != want {
		p.t.Fatalf("%d domains may fail, want %d:\n%s", s.DomainRedundancy, want, p.run("status").output())
	}
	return s
}

// readsWithoutEach leaves the pool unmounted. It has no index each time, so the names must be on the rest too.
func (p *pool) readsWithoutEach(boxes []box, want ...tree) {
	p.t.Helper()
	for _, disks := range boxes {
		p.withOnlyTheRest(disks, func() { expectTree(p.t, p.mnt, want...) })
	}
}

func hasProblem(s output.Status, kind string) bool {
	return slices.ContainsFunc(s.Problems, func(p output.Problem) bool { return p.Kind == kind })
}

func TestDomainsMayEachBeLostWhole(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct {
		boxes []box
		flags []string
		code  string
	}{
		"halves": {[]box{{0, 1, 2}, {3, 4, 5}}, nil, "2+2"},
		"uneven": {[]box{{0, 1, 2}, {3, 4}, {5, 6}}, []string{"--tolerate", "1"}, "rs 2+1"},
		"fixed":  {[]box{{0, 1, 2}, {3, 4, 5}, {6, 7}}, []string{"--code", "clay", "--width", "6"}, "clay 4+2"},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			p := onDirs(t, len(slices.Concat(c.boxes...))).initSurviving(c.boxes, c.flags...).mount()
			want := []tree{writeTree(t, p.mnt, 1, 5, 6*mib)}
			for i, disks := range c.boxes {
				if s := p.expectDomainRedundancy(1); !strings.HasSuffix(s.Code, c.code) || len(s.Domains) != len(c.boxes) || !s.SurviveDomain {
					t.Fatalf("got:\n%s", p.run("status").output())
				}
				p.pull(disks...)
				if s := p.waitDisks(output.DiskAbsent, disks...); s.DomainRedundancy != 0 || s.Domains[i].Online != 0 || !hasProblem(s, "domain_absent") {
					t.Fatalf("without box%d:\n%s", i, p.run("status").output())
				}
				want = append(want, writeTree(t, p.mnt, uint64(10+i), 3, 2*mib))
				p.remount()
				want = append(want, writeTree(t, p.mnt, uint64(20+i), 3, 2*mib))
				expectTree(t, p.mnt, want...)
				p.plug(disks...)
				p.waitStatus("the box to catch up", func(s output.Status) bool { return s.State == output.Healthy && s.DomainRedundancy == 1 })
			}
			p.readsWithoutEach(c.boxes, want...)
		})
	}
}

func TestDomainsAreNamedLaterAndConvertedTo(t *testing.T) {
	t.Parallel()
	boxes := []box{{0, 1, 2}, {3, 4, 5}, {6, 7}}
	p := onDirs(t, 8).init().set(`disk_wait = "0s"`).mount()
	want := writeTree(t, p.mnt, 1, 10, 30*mib)
	p.run("convert", "--survive-domain").exits(exitFailed).says("no disk is in a named enclosure")
	p.run("disk set", p.disks[0]).exits(exitUsage)
	p.run("disk set", p.disks[0], "--domain", "a b").exits(exitUsage).says("no name for a domain")
	p.run("disk set", p.mnt, "--domain", "box0").exits(exitFailed).says("is not a disk of this pool")
	p.run("disk set", p.disks[0], "--domain", "box0", "--dry-run").exits(exitOK).says("earlier releases")
	if label, err := os.ReadFile(filepath.Join(p.disks[0], "crfs.label")); err != nil || strings.Contains(string(label), "domains") {
		t.Fatalf("the feature is on before it was used (error %v)", err)
	}
	for i, disks := range boxes {
		for _, disk := range disks {
			p.run("disk set", p.disks[disk], "--domain", fmt.Sprint("box", i)).exits(exitOK)
		}
	}
	if s := p.expectDomainRedundancy(0); hasProblem(s, "domain_at_risk") || s.Disks[3].Domain != "box1" {
		t.Fatalf("got:\n%s", p.run("status").output())
	}

	// The conversion is cut short before it has moved anything.
	p.run("pause").exits(exitOK)
	convert := p.command("convert", "--survive-domain")
	check(t, convert.Start())
	s := p.waitStatus("the rule to change", func(s output.Status) bool { return s.SurviveDomain })
	if s.Stripes.Bunched == 0 || s.DomainRedundancy != 0 || !hasProblem(s, "domain_at_risk") {
		t.Errorf("before any stripe has moved:\n%s", p.run("status").output())
	}
	check(t, syncPath(p.mnt))
	p.crash()
	if convert.Wait() == nil {
		t.Error("the conversion did not fail with the daemon")
	}
	p.run("convert", "--survive-domain").exits(exitOK)
	p.expectDomainRedundancy(1)
	p.readsWithoutEach(boxes, want)

	// Two enclosures turn out to have one disk the other way round.
	p.run("disk set", p.disks[2], "--domain", "box2").exits(exitOK)
	p.run("disk set", p.disks[7], "--domain", "box0").exits(exitOK)
	p.expectDomainRedundancy(1)
	p.readsWithoutEach([]box{{0, 1, 7}, {2, 6}}, want)
	p.run("convert", "--survive-domain=false").exits(exitOK).says("or any domain now")
	if s := p.status(); s.SurviveDomain || !strings.HasSuffix(s.Code, "6+2") {
		t.Errorf("got:\n%s", p.run("status").output())
	}
}

func TestDomainsThatCannotBeSurvivedAreRefused(t *testing.T) {
	t.Parallel()
	p := onDirs(t, 6)
	for says, flags := range map[string][]string{
		"needs domains":            nil,
		"has all the disks":        p.inBoxes(box{0, 1, 2, 3, 4, 5}),
		"has 4 of the 6 disks":     p.inBoxes(box{0, 1, 2, 3}, box{4, 5}),
		"these disks take 4":       append(p.inBoxes(box{0, 1, 2}, box{3, 4, 5}), "--width", "6"),
		"more often":               p.inBoxes(box{0, 1}, box{1, 2}),
		"is not among the disks":   {"--domain", "a=" + p.mnt},
		"width of 7 needs as many": {"--width", "7"},
	} {
		args := slices.Concat(flags, []string{"--survive-domain"}, p.disks)
		p.crfs(append([]string{"plan"}, args...)...).exits(exitFailed).says(says)
		p.run("init", append([]string{"--index", p.index}, args...)...).exits(exitFailed).says(says)
	}
	p.crfs("plan", "--domain", "a", "1TB", "1TB").exits(exitUsage).says("NAME=DISK,DISK")
	p.crfs("plan", "--survive-domain", "--domain", "a=4TB,4TB,4TB", "--domain", "b=4TB,4TB,4TB", "4TB", "4TB", "4TB", "4TB", "4TB", "4TB").
		exits(exitOK).says("usable  12 TB", "Any one domain may fail whole (a, b)")

	boxes := []box{{0, 1, 2}, {3, 4, 5}}
	p.initSurviving(boxes, "--width", "4").mount()
	want := writeTree(t, p.mnt, 1, 5, 20*mib)
	p.run("convert", "--width", "5").exits(exitFailed).says("these disks take 4")
	p.run("disk remove", p.disks[5]).exits(exitFailed).says("has 3 of the 5 disks", "--force")
	p.run("disk set", p.disks[5], "--domain", "box0").exits(exitFailed).says("has 4 of the 6 disks")
	p.run("disk replace", "--force", p.disks[0], p.addDir()).exits(exitOK).says("in the enclosure box0")
	p.expectDomainRedundancy(1)
	p.run("disk remove", "--force", p.disks[5]).exits(exitOK).says("no longer survive")
	if s := p.expectDomainRedundancy(0); !hasProblem(s, "domain_at_risk") {
		t.Errorf("got:\n%s", p.run("status").output())
	}
	p.run("disk remove", "--force", p.disks[4]).exits(exitFailed).says("these disks take 3")
	p.run("disk add", p.addDir()).exits(exitOK).says("in no enclosure")
	p.run("disk set", p.disks[7], "--domain", "box1").exits(exitOK)
	p.expectDomainRedundancy(1)
	p.unmount()
	p.pull(3, 4, 7)
	p.mount() // on half of the disks, one of which has seen no start
	more := writeTree(t, p.mnt, 2, 2, mib)
	p.plug(3, 4, 7)
	p.waitState(output.Healthy)
	p.readsWithoutEach([]box{{6, 1, 2}, {3, 4, 7}}, want, more)
}

func TestDomainsHoldWhatPlanAndDfSay(t *testing.T) {
	t.Parallel()
	p, boxes := newPool(t), []box{{0, 1, 2}, {3, 4}, {5}}
	for _, size := range []int64{160, 128, 96, 128, 96, 128} {
		p.addLoop(size * mib)
	}
	var plan output.Plan
	p.crfs(slices.Concat([]string{"plan", "--json", "--survive-domain", "--tolerate", "1"}, p.inBoxes(boxes...), p.disks)...).exits(exitOK).decode(&plan)
	planned := plan.Options[slices.IndexFunc(plan.Options, func(o output.Option) bool { return o.Default })].Usable
	p.initSurviving(boxes, "--tolerate", "1").mount()
	size, off := p.fillWatchingDf("big")
	t.Logf("%d MiB were planned, and %d written; df was off by %d at worst", planned/mib, size/mib, off/mib)
	expectRatio(t, "the data that fits", size, planned, 0.95, 1.05)
	expectRatio(t, "the error of df", off, size, 0, 0.05)
	p.expectDomainRedundancy(1)

	p.run("disk add", p.addLoop(160*mib)).exits(exitOK)
	p.changeAsForecast("disk set", p.disks[6], "--domain", "box2")
	p.changeAsForecast("rebalance")
	p.expectDomainRedundancy(1)
	for _, disks := range []box{{0, 1, 2}, {3, 4}, {5, 6}} {
		p.withOnlyTheRest(disks, func() { tool(t, "cksum", p.path("big")) })
	}
}

func TestDomainsAreConvertedToOnAFullPoolOnceItFits(t *testing.T) {
	t.Parallel()
	p, boxes := onLoops(t, 6, 96*mib), []box{{0, 1, 2}, {3, 4, 5}}
	p.init(p.inBoxes(boxes...)...).set(`disk_wait = "0s"`).mount()
	check(t, writeDurably(p.path("kept"), randomBytes(1, int(available(t, p.mnt))*62/100)))
	want := readTree(t, p.mnt)
	p.fillUp("big")
	p.run("convert", "--survive-domain").exits(exitFailed).says("would have room for")
	if p.status().SurviveDomain {
		t.Fatal("a refused conversion has changed the rule")
	}
	check(t, os.Remove(p.path("big")))
	p.unmount()
	p.changeAsForecast("convert", "--survive-domain")
	p.expectDomainRedundancy(1)
	p.readsWithoutEach(boxes, want)
}

func TestDomainsBindFoldersAndRebuilds(t *testing.T) {
	t.Parallel()
	boxes := []box{{0, 1, 2}, {3, 4, 5}, {6, 7, 8}}
	p := onDirs(t, 9).initSurviving(boxes).mount()
	want := map[string]tree{}
	for i, flags := range [][]string{{"--tolerate", "1"}, {"--tolerate", "3"}, {"--layout", "one-disk"}} {
		name := fmt.Sprint("folder", i)
		want[name] = writeTree(t, p.path(name), uint64(i), 2, 8*mib)
		for j := range 6 {
			file := fmt.Sprint("film", j)
			want[name][file] = writeEntry(t, p.path(name, file), randomBytes(uint64(10*i+j), 2*mib), 0o644)
		}
		p.setFolder(name, flags...)
	}
	p.pull(0)
	p.waitDisks(output.DiskAbsent, 0)
	p.run("disk remove", p.disks[0]).exits(exitOK)
	p.waitInLine()
	p.expectDomainRedundancy(1)
	for _, disks := range []box{{1, 2}, boxes[1], boxes[2]} {
		p.withOnlyTheRest(disks, func() {
			for name, files := range want {
				expectTree(t, p.path(name), files)
			}
		})
	}
}

func TestDomainsLetAPoolRestOnlyOnFastDisksThatOutlastThem(t *testing.T) {
	t.Parallel()
	p := withFast(onDirs(t, 4))
	p.create([]int64{0}, append(p.inBoxes(box{0, 1}, box{2, 3}), "--survive-domain")...)
	p.set(`disk_wait = "0s"`).mount().waitRest()
	p.run("disk set", p.disks[4], "--domain", "box0").exits(exitOK)
	p.waitAwake(`the enclosure "box0"`)
	p.addFast(0)
	want := p.writeUnsettled("a", 1)
	p.expectDomainRedundancy(1)
	p.crash()
	p.pull(0, 1, 4)
	p.mount()
	writeTree(t, p.path("b"), 2, 2, mib)
	expectTree(t, p.path("a"), want)
}

func TestDomainsOfOneHostBecomeOneBesideAnother(t *testing.T) {
	t.Parallel()
	p := withHosts(t, 1)
	for range 6 {
		p.addDir()
	}
	p.initSurviving([]box{{0, 1}, {2, 3}, {4, 5}}, "--width", "6")
	far := p.addFarDir(p.net.Hosts[1], "a")
	p.run("disk add", "--force", "--dry-run", far).exits(exitFailed).says("these disks take 3")
	p.run("disk add", "--force", far).exits(exitFailed).says("these disks take 3")
	p.run("convert", "--width", "auto").exits(exitOK)
	p.run("disk add", far).exits(exitFailed).says("this host has 6 of the 7 disks")
	p.expectDomainRedundancy(1)
}

func TestDomainsAreHostsAndTheMountingOneMayGoToo(t *testing.T) {
	t.Parallel()
	p := withHosts(t, 2)
	p.addDir()
	p.addDir()
	for _, h := range p.net.Hosts[1:] {
		p.addFarDir(h, "a")
		p.addFarDir(h, "b")
	}
	p.crfs(append([]string{"plan", "--survive-domain"}, p.disks[:4]...)...).exits(exitFailed).says("this host has 2 of the 4 disks")
	p.initSurviving(nil, "--tolerate", "1").set(`disk_timeout = "4s"`).mount()
	want := []tree{writeTree(t, p.mnt, 1, 5, 4*mib)}
	p.expectDomainRedundancy(1)
	p.run("status").says("h1 (2 disks), h2 (2 disks), this host (2 disks)", "any 1 host may fail whole")

	check(t, p.host(4).PowerOff())
	want = append(want, writeTree(t, p.mnt, 2, 5, 2*mib))
	p.remount()
	want = append(want, writeTree(t, p.mnt, 3, 5, 2*mib))
	check(t, p.host(4).Boot())
	p.waitStatus("the host to catch up", func(s output.Status) bool { return s.State == output.Healthy && s.DomainRedundancy == 1 })
	p.unmount()

	// The heir has no receipt, and the paths of the disks that are gone look like its own.
	p.pull(0, 1)
	heir := newPool(t)
	heir.env = append(heir.env, "CRFS_SSH="+p.host(2).SSH())
	keys := p.suiteFlags("import")
	heir.crfs(slices.Concat([]string{"import", "-c", heir.config, "--index", heir.index}, keys, []string{p.dirs[2], p.dirs[3], p.disks[4], p.disks[5]})...).exits(exitOK)
	heir.mount()
	want = append(want, writeTree(t, heir.mnt, 4, 5, 2*mib))
	heir.remount()
	heir.run("status").says("former host (0 of 2 disks online), h2 (2 disks), this host (2 disks)")
	expectTree(t, heir.mnt, want...)
	heir.unmount()
	p.plug(0, 1)
	p.mount()
	p.waitStatus("the pool to be whole", func(s output.Status) bool { return s.State == output.Healthy && s.DomainRedundancy == 1 })
	expectTree(t, p.mnt, want...)
}
