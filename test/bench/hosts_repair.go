package main

import (
	"crypto/rand"
	"encoding/json"
	"flag"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/moby/sys/mountinfo"

	"crfs/test/hosts"
	"crfs/test/output"
)

var repairLink = flag.Float64("repair-mbit", 100, "the speed of each host's link in hosts-repair")

// A hostsCase is a code, and the members that it loses.
type hostsCase struct {
	members int
	flags   string
	lost    []int
}

// Each code stands before rs of its shape.
var hostsCases = []hostsCase{
	{8, "--code mscr", []int{0, 3}}, {8, "--code rs --tolerate 4", []int{0, 3}},
	{6, "--code mbcr --tolerate 3", []int{0, 3}}, {6, "--code rs --tolerate 3", []int{0, 3}},
	{6, "--code clay --tolerate 2", []int{0}}, {6, "--code rs --tolerate 2", []int{0}},
}

// A spread is a pool with one directory on each of its hosts.
type spread struct {
	system
	net *hosts.Net
}

func hostsRepair() {
	heading(fmt.Sprintf("Rebuilding on the hosts: %d MiB, links of %.0f Mbit/s", *sizeMiB, *repairLink),
		"Code", "Lost", "MiB rebuilt", "bytes for each", "mounting host, %", "seconds", "to the busiest link's")
	var scrubs [][]string
	for _, c := range hostsCases {
		scrubs = append(scrubs, c.measure())
	}
	heading("Scrubbing on the hosts", "Code", "moved, % of the bytes checked")
	for _, cells := range scrubs {
		row(cells...)
	}
}

// measure prints the rows of the rebuilds, and returns that of the scrub.
func (c hostsCase) measure() []string {
	s := &spread{system: system{kind: "crfs", binary: *crfsPath, dir: must(os.MkdirTemp(*parent, "crfs-bench"))}}
	s.mnt = filepath.Join(s.dir, "mnt")
	check(os.Mkdir(s.mnt, 0o755))
	defer s.remove()
	s.create(c)
	code := s.status().Code
	s.rebuilds(code, fmt.Sprint(len(c.lost)), c.lost)
	if len(c.lost) > 1 {
		s.rebuilds(code, fmt.Sprintf("%d, in turn", len(c.lost)), slices.Collect(slices.Chunk(c.lost, 1))...)
	}
	scrub, traffic := s.metered("scrub")
	return []string{code, number(100 * sent(traffic) / float64(scrub.Checked))}
}

func (s *spread) member(i int) string { return filepath.Join(s.net.Hosts[i+1].Dir, "disk") }

// create fills the pool before the links are slowed.
func (s *spread) create(c hostsCase) {
	s.net = must(hosts.Create(filepath.Join(s.dir, "hosts"), c.members, *crfsPath))
	check(os.Setenv("CRFS_SSH", s.net.Hosts[0].SSH()))
	args := append(strings.Fields(c.flags), "--index", filepath.Join(s.dir, "index"))
	for i, h := range s.net.Hosts[1:] {
		check(os.Mkdir(s.member(i), 0o755))
		args = append(args, h.Location(s.member(i)))
	}
	s.crfs("init", args...)
	check(os.WriteFile(s.config(), append(must(os.ReadFile(s.config())), "repair.delay = \"1h\"\n"+*setting+"\n"...), 0o600))
	s.mount()
	data := make([]byte, *sizeMiB*mib)
	must(rand.Read(data))
	writeSynced(s.path("large"), data)
	check(s.net.Shape(*repairLink))
	for _, h := range s.net.Hosts {
		// Else a virtual link carries 64 KiB behind one header, and counts less than a wire would.
		check(h.Command("ip", "link", "set", "eth0", "gso_max_segs", "1").Run())
	}
}

func (s *spread) remove() {
	if must(mountinfo.Mounted(s.mnt)) {
		s.unmount()
	}
	if s.net != nil {
		check(s.net.Destroy())
	}
	check(os.RemoveAll(s.dir))
}

// rebuilds loses all the members of rounds, and puts in blanks with one repair for each round.
func (s *spread) rebuilds(code, lost string, rounds ...[]int) {
	f := figures{}
	for range *runs {
		s.unmount()
		for _, i := range slices.Concat(rounds...) {
			check(os.RemoveAll(s.member(i)))
		}
		s.mount()
		var written, all, mounting, took, needed float64
		for _, blanks := range rounds {
			for _, i := range blanks {
				check(os.Mkdir(s.member(i), 0o755))
			}
			repair, traffic := s.metered("repair")
			written, all, took = written+float64(repair.Written), all+sent(traffic), took+repair.Seconds
			mounting += float64(traffic[0].Sent + traffic[0].Received)
			needed += busiest(traffic) * 8 / (*repairLink * 1e6)
		}
		for name, value := range map[string]float64{"MiB": written / mib, "each": all / written, "share": 100 * mounting / all, "took": took, "link": took / needed} {
			f.add(name, value)
		}
	}
	row(code, lost, number(f.median("MiB")), f.spread("each"), f.spread("share"), f.spread("took"), f.spread("link"))
}

// metered returns a command's outcome with the whole time that it took, and the bytes at each host's interface meanwhile.
func (s *spread) metered(command string) (outcome output.Outcome, traffic []hosts.Traffic) {
	before := must(s.net.Traffic())
	took := seconds(func() { check(json.Unmarshal(s.crfs(command, "--json"), &outcome)) })
	outcome.Seconds = took
	for i, after := range must(s.net.Traffic()) {
		traffic = append(traffic, after.Since(before[i]))
	}
	return outcome, traffic
}

func sent(traffic []hosts.Traffic) (sum float64) {
	for _, t := range traffic {
		sum += float64(t.Sent)
	}
	return sum
}

// busiest returns the most bytes that one link carried in one direction.
func busiest(traffic []hosts.Traffic) (most float64) {
	for _, t := range traffic {
		most = max(most, float64(t.Sent), float64(t.Received))
	}
	return most
}
