package fuse_test

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"crfs/test/hosts"
	"crfs/test/output"
)

// filled makes and mounts a pool that rebuilds only when it is told to, and returns what it has written there.
func (p *farPool) filled(flags string, size int) (want func()) {
	p.t.Helper()
	p.init(strings.Fields(flags)...).set(`repair.delay = "1h"`).mount()
	data := randomBytes(1, size)
	check(p.t, writeDurably(p.path("film"), data))
	return func() { expectFile(p.t, p.path("film"), data) }
}

// replaceWithBlanks loses disks while the pool is not mounted, so that nothing rebuilds them before the test does.
func (p *farPool) replaceWithBlanks(disks ...int) {
	p.t.Helper()
	p.unmount()
	p.pull(disks...)
	p.mount()
	p.blank(disks...)
}

// metered runs a repair or a scrub, and returns the bytes that all hosts sent meanwhile, and those on the mounting host's link.
func (p *farPool) metered(command string) (outcome output.Outcome, all, mounting int64) {
	p.t.Helper()
	traffic := p.trafficOf(func() { p.run(command, "--json").exits(exitOK).decode(&outcome) })
	for _, t := range traffic {
		all += t.Sent
	}
	return outcome, all, traffic[0].Sent + traffic[0].Received
}

// repairPorts counts the ports on which a host listens, other than its sshd's.
func repairPorts(t testing.TB, h *hosts.Host) (count int) {
	t.Helper()
	table, err := h.Command("cat", "/proc/net/tcp").Output()
	check(t, err)
	for line := range strings.Lines(string(table)) {
		if fields := strings.Fields(line); fields[3] == "0A" && !strings.HasSuffix(fields[1], ":0016") {
			count++
		}
	}
	return count
}

func (p *farPool) expectNoRepairPorts() {
	p.t.Helper()
	for _, h := range p.net.Hosts {
		if count := repairPorts(p.t, h); count != 0 {
			p.t.Errorf("%s has %d ports open", h.Name, count)
		}
	}
}

// farShards returns the shard files of a disk on another host.
func (p *farPool) farShards(disk int) []string {
	p.t.Helper()
	files, err := filepath.Glob(filepath.Join(p.dirs[disk], "shards", "*", "*"))
	check(p.t, err)
	return files
}

func TestTheHostsRebuildWithinTheBound(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct {
		flags      string
		members    int
		lost, gone []int // the latter leave k, with those that were rebuilt
		bound, aim float64
	}{
		"mscr": {"--code mscr", 8, []int{0, 3}, []int{1, 2, 4, 5}, 1.75, 1.95},
		"mbcr": {"--code mbcr --tolerate 3", 6, []int{1, 2}, []int{0, 3, 4}, 1, 1.15},
		"clay": {"--code clay --tolerate 2", 6, []int{4}, []int{0, 1}, 2.5, 2.75},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			p := onHosts(t, c.members)
			expectFilm := p.filled(c.flags, 62*mib)
			p.replaceWithBlanks(c.lost...)
			repair, all, mounting := p.metered("repair")
			expectRatio(t, "the bytes at all interfaces", all, repair.Written, c.bound*0.99, c.aim)
			expectRatio(t, "the bytes that are reported", repair.Network, repair.Written, c.bound*0.99, c.bound*1.01)
			expectRatio(t, "the mounting host's bytes", mounting, all, 0, 0.05)
			if repair.Decoded != 0 || (repair.Exchanged > 0) != (len(c.lost) > 1) || len(repair.Distrusted) > 0 {
				t.Errorf("the repair: %+v", repair)
			}
			p.expectNoRepairPorts()

			scrub, all, _ := p.metered("scrub")
			expectRatio(t, "the bytes of a scrub", all, scrub.Checked, 0, 0.03)
			p.withOnlyTheRest(c.gone, expectFilm)
		})
	}
}

func TestTheMountingHostRelaysBetweenHostsThatCannotMeet(t *testing.T) {
	t.Parallel()
	p := onHosts(t, 4)
	expectFilm := p.filled("--code mscr", 10*mib)
	for _, h := range p.net.Hosts[1:] {
		check(t, h.Isolate(true))
	}
	p.replaceWithBlanks(0, 1)
	repair, _, mounting := p.metered("repair")
	if repair.Mounting != repair.Network || mounting < repair.Downloaded+repair.Written || repair.Cooperative == 0 {
		t.Errorf("%d bytes passed the mounting host, and the repair says %+v", mounting, repair)
	}
	p.expectNoRepairPorts()
	p.withOnlyTheRest([]int{2, 3}, expectFilm)
}

func TestARebuildOutlivesAHelpersHost(t *testing.T) {
	t.Parallel()
	p := onHosts(t, 4)
	expectFilm := p.filled("--code mscr", 24*mib)
	p.set(`disk_timeout = "5s"`)
	p.replaceWithBlanks(0)
	// The rebuild cannot end before the newcomer's link is fast again.
	check(t, p.host(0).Shape(2))
	repair := p.command("repair")
	check(t, repair.Start())
	waitFor(t, "the helper's port", func() bool { return repairPorts(t, p.host(1)) == 1 })
	check(t, p.host(1).Cut())
	check(t, p.host(0).Shape(1000))
	p.waitDisks(output.DiskAbsent, 1)
	_ = repair.Wait() // its exit code tells of the host that is away
	waitFor(t, "the helper to close its port", func() bool { return repairPorts(t, p.host(1)) == 0 })
	p.expectNoRepairPorts()
	for _, disk := range p.status().Disks {
		if disk.ReadErrors+disk.WriteErrors+disk.ChecksumErrors > 0 {
			t.Errorf("a disk is blamed for the lost link: %+v", disk)
		}
	}
	check(t, p.host(1).Join())
	p.withOnlyTheRest([]int{2, 3}, expectFilm)
}

func TestAWrongShardOnAnotherHostIsFoundByARebuildAndByAScrub(t *testing.T) {
	t.Parallel()
	p := onHosts(t, 6)
	expectFilm := p.filled("--code mscr", 3*mib)
	p.unmount()
	path := p.farShards(2)[0]
	sound := contentOf(t, path)
	forgeShard(t, path)
	p.mount()
	p.replaceWithBlanks(0)
	p.run("repair").exits(exitOK).says("network:")
	p.expectBlameOnly(2)
	if !slices.Equal(contentOf(t, path), sound) {
		t.Error("the rebuild has left the wrong shard")
	}

	forgeShard(t, path)
	if scrub, _, _ := p.metered("scrub"); scrub.Found != 1 || scrub.Healed != 1 || !slices.Equal(contentOf(t, path), sound) {
		t.Errorf("the scrub: %+v", scrub)
	}
	p.withOnlyTheRest([]int{1, 3, 4}, expectFilm)
}

// miscomputingBuild returns a crfs that changes one byte of what it computes in a repair.
func miscomputingBuild(t *testing.T) string {
	t.Helper()
	if os.Getenv("CRFS_BIN") != "" {
		t.Skip("a given binary comes without the source to make a faulty one from")
	}
	source, err := filepath.Abs("../../blockstore/internal/party/job.go")
	check(t, err)
	const run = "j.script.Run(j.Party(), step, j.slots)\n"
	before, after, found := strings.Cut(string(contentOf(t, source)), run)
	if !found {
		t.Fatalf("%s no longer has the line %q", source, run)
	}
	const fault = `if j.Newcomer && step == len(j.script.Phases) { j.shard[5] ^= 1 }
		if !j.Newcomer && step == 0 { j.slots[len(j.slots)-1][5] ^= 1 }
	`
	dir := scratch(t)
	patched, overlay, program := filepath.Join(dir, "job.go"), filepath.Join(dir, "overlay.json"), filepath.Join(dir, "crfs")
	check(t, os.WriteFile(patched, []byte(before+run+fault+after), 0o644))
	check(t, os.WriteFile(overlay, fmt.Appendf(nil, `{"Replace": {%q: %q}}`, source, patched), 0o644))
	build := exec.Command("go", "build", "-overlay", overlay, "-o", program, "crfs/cmd/crfs")
	build.Env = append(os.Environ(), "CGO_ENABLED=0")
	if out, err := build.CombinedOutput(); err != nil {
		t.Fatalf("%v: %s", err, out)
	}
	return program
}

func TestAHostThatComputesWronglyIsNamedAndHarmsNothing(t *testing.T) {
	t.Parallel()
	p := onHosts(t, 4)
	wrong := p.host(1)
	check(t, wrong.Force(miscomputingBuild(t)+" serve"))
	expectFilm := p.filled("--code mscr", 20*mib)
	for _, disk := range []int{0, 1} { // it is a helper, and then the newcomer
		p.replaceWithBlanks(disk)
		repair, _, _ := p.metered("repair")
		if !slices.Equal(repair.Distrusted, []string{wrong.Name}) || repair.State != output.Healthy {
			t.Errorf("the repair of disk %d: %+v", disk, repair)
		}
	}
	p.run("scrub").exits(exitOK).says("no damage", wrong.Name+" has computed wrongly")
	p.withOnlyTheRest([]int{2, 3}, expectFilm)
}

func TestEncryptedDataIsNotRebuiltFromAForgeryThatNoShardCanContradict(t *testing.T) {
	t.Parallel()
	p := onHosts(t, 3)
	p.initWith("encrypt", "--code", "rs").set(`repair.delay = "1h"`).mount()
	check(t, writeDurably(p.path("film"), randomBytes(1, 3*mib)))
	p.unmount()
	holders := map[string]int{}
	for disk := range p.disks {
		holders[filepath.Ext(p.farShards(disk)[0])] = disk
	}
	forgeShard(t, p.farShards(holders[".02"])[0])
	lost := p.farShards(holders[".00"])[0]
	p.ruined = true
	p.mount()
	p.replaceWithBlanks(holders[".00"])
	var repair output.Outcome
	p.run("repair", "--json").decode(&repair)
	if repair.Shards != 0 || slices.Contains(p.farShards(holders[".00"]), lost) {
		t.Errorf("the repair: %+v", repair)
	}
}

func TestNearMembersAndThoseThatShareAHostTakePart(t *testing.T) {
	t.Parallel()
	p := withHosts(t, 2)
	for _, h := range p.net.Hosts[1:] {
		p.addDir()
		p.addFarDir(h, "one")
		p.addFarDir(h, "two")
		check(t, h.Force("crfs serve "+h.Dir+"/one "+h.Dir+"/two"))
	}
	expectFilm := p.filled("--code rs --tolerate 2", 30*mib)
	for _, disk := range []int{0, 1} { // a near one, and a far one
		p.replaceWithBlanks(disk)
		// One helper is on the newcomer's host, two on another add theirs up, and the third host sends one.
		repair, all, _ := p.metered("repair")
		expectRatio(t, "the bytes at all interfaces", all, repair.Written, 1.98, 2.3)
	}
	p.withOnlyTheRest([]int{3, 4}, expectFilm)
}

func TestDemoOnHosts(t *testing.T) {
	t.Parallel()
	asOrdinaryUser(t, func() {
		needFUSE(t)
		dir := filepath.Join(scratch(t), "it's here")
		check(t, os.Mkdir(dir, 0o755))
		execute(t, []string{"TMPDIR=" + dir}, crfsBinary, "demo", "--hosts").exits(exitOK).says("Phase 1", "Phase 2", "the exchange saved", "All checks passed")
		cliExpectEmpty(t, dir)
	})
}
