package fuse_test

import (
	"bytes"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"crfs/test/hosts"
	"crfs/test/output"
)

// script puts a program into the PATH of a host's logins. A child writes it, so that no parallel test's fork holds it open when it is run.
func (p *farPool) script(h *hosts.Host, name, text string) {
	p.t.Helper()
	tool(p.t, "sh", "-c", `rm -f "$2" && printf '#!/bin/sh\n%s\n' "$1" > "$2" && chmod +x "$2"`, "sh", text, filepath.Join(h.Dir, "bin", name))
}

func TestAPoolOnOtherHosts(t *testing.T) {
	t.Parallel()
	p := withHosts(t, 2)
	h1, h2 := p.net.Hosts[1], p.net.Hosts[2]
	p.addFarDir(h1, `a b; $(exit) 'c' "d" %20 *`)
	p.addFarDir(h2, "disk")
	p.addDir()
	p.crfs(append([]string{"plan"}, p.disks...)...).exits(exitOK).says("3 disks")
	if r := p.run("init", append([]string{"--index", p.index}, p.disks...)...).exits(exitOK); strings.Contains(r.output(), "fail together") {
		t.Errorf("the disks of three hosts are taken for one:\n%s", r.output())
	}
	p.set(`repair.delay = "100ms"`, fmt.Sprintf("ssh_command = %q", p.net.Hosts[0].SSH()))
	p.env = append(p.env, "CRFS_SSH=")
	p.mount()
	want := writeTree(t, p.path("a"), 1, 20, 12*mib)

	p.blank(0)
	p.waitStatus("the blank to be adopted", func(s output.Status) bool { return s.State == output.Healthy && p.labelled(0) })
	p.run("disk add", p.addFarDir(h1, "second")).exits(exitOK).says("fail together")
	p.run("disk replace", "--force", p.disks[2], p.addFarDir(h2, "second")).exits(exitOK)
	p.run("disk remove", p.disks[3]).exits(exitOK)
	if p.labelled(3) {
		t.Error("the disk that was removed is not emptied")
	}
	p.run("disk offline", p.disks[1]).exits(exitOK)
	p.expectDisk(1, output.DiskAbsent)
	p.run("disk online", p.disks[1]).exits(exitOK)
	p.waitState(output.Healthy)
	p.run("scrub").exits(exitOK)
	p.unmount()

	check(t, h1.PowerOff())
	p.run("extract", filepath.Join(p.dir, "saved")).exits(exitOK)
	expectTree(t, filepath.Join(p.dir, "saved", "a"), want)
	p.run("status").exits(exitDegraded).says("cannot reach h1")
}

func TestALoginThatFailsSaysWhyAndWritesNothing(t *testing.T) {
	t.Parallel()
	p := onHosts(t, 2)
	h := p.host(1)
	refused := func(phrase string, disks ...string) {
		t.Helper()
		p.run("init", append([]string{"--index", p.index, p.disks[0]}, disks...)...).exits(exitFailed).says(phrase)
		if p.labelled(0) {
			t.Fatal("a disk is labelled")
		}
	}
	refused("no such file", h.Location("/no/such/disk"))
	refused("begins with a letter", "ssh://-V/disk")
	refused("h2 refuses the login", "ssh://nobody@h2"+p.dirs[1])
	check(t, h.Force("crfs serve "+p.dirs[1]))
	outside := filepath.Join(h.Dir, "outside")
	check(t, os.Mkdir(outside, 0o755))
	check(t, os.Symlink(outside, filepath.Join(p.dirs[1], "link")))
	refused("outside the directories", h.Location(outside))
	refused("outside the directories", p.disks[1]+"/../outside")
	refused("escapes", p.disks[1]+"/link")
	check(t, h.Force(""))
	p.script(h, "crfs", "echo crfs-serve 999 v99; read -r _")
	refused("another version of crfs (v99)", p.disks[1])
	check(t, os.Remove(filepath.Join(h.Dir, "bin", "crfs")))
	refused("crfs is not installed on h2", p.disks[1])
	check(t, os.Truncate(p.net.KnownHosts(), 0))
	refused("the host key of h1 is not known", p.disks[1])
}

func TestAHostThatIsLostRejoinsAndNeverWritesLate(t *testing.T) {
	t.Parallel()
	type step = func(*hosts.Host) error
	for name, fault := range map[string]struct{ begin, end []step }{
		"cut":    {[]step{(*hosts.Host).Cut}, []step{(*hosts.Host).Join}},
		"hang":   {[]step{(*hosts.Host).Freeze}, []step{(*hosts.Host).Thaw}},
		"reboot": {[]step{(*hosts.Host).Cut, (*hosts.Host).PowerOff}, []step{(*hosts.Host).Boot, (*hosts.Host).Join}},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			p := onHosts(t, 3)
			p.init().set(`disk_timeout = "4s"`).mount()
			want := []tree{writeTree(t, p.mnt, 1, 5, 2*mib)}
			h := p.host(0)
			for _, do := range fault.begin {
				check(t, do(h))
			}
			want = append(want, writeTree(t, p.mnt, 2, 5, 100*kib))
			if row := p.waitDisks(output.DiskAbsent, 0).Disks[0]; row.ChecksumErrors+row.ReadErrors+row.WriteErrors > 0 {
				t.Errorf("the disk is blamed for its link: %+v", row)
			}
			// While the daemon stands still, only what was sent before can reach the disk.
			before := readTree(t, p.dirs[0])
			p.freeze()
			for _, do := range fault.end {
				check(t, do(h))
			}
			waitFor(t, "the old server to end", func() bool { return !serves(t, h) })
			expectTree(t, p.dirs[0], before)
			p.signal(unix.SIGCONT)
			p.waitState(output.Healthy)
			p.unmount()
			p.pull(1)
			p.set(`disk_wait = "0s"`).mount()
			expectTree(t, p.mnt, want...)
		})
	}
}

// serves reports whether a crfs on the host has a lock.
func serves(t *testing.T, h *hosts.Host) bool {
	pids, err := h.Processes()
	check(t, err)
	locks, err := os.ReadFile("/proc/locks")
	check(t, err)
	return slices.ContainsFunc(pids, func(pid int) bool { return bytes.Contains(locks, fmt.Appendf(nil, "WRITE %d ", pid)) })
}

// A shard takes longer than the timeout to cross.
func TestASlowLinkIsNotADeadOne(t *testing.T) {
	t.Parallel()
	p := onHosts(t, 2)
	p.init().set(`disk_timeout = "4s"`).mount()
	check(t, p.host(0).Shape(2))
	writeEntry(t, p.path("slow"), randomBytes(1, 1400*kib), 0o644)
	check(t, syncPath(p.path("slow")))
	p.expectState(output.Healthy)
	if strings.Contains(p.log(), "offline") {
		t.Error("a disk was offline")
	}
}

func TestOneHostMountsAtATimeAndAnyCanTakeOver(t *testing.T) {
	t.Parallel()
	p := onHosts(t, 3)
	p.init().set(`disk_timeout = "4s"`).mount()
	want := []tree{writeTree(t, p.mnt, 1, 5, 2*mib)}

	// The heir has one of the disks itself.
	heir := newPool(t)
	heir.env = append(heir.env, "CRFS_SSH="+p.host(0).SSH())
	// The two share this machine's control sockets, so the heir spells the locations differently, not to be sent to the other daemon.
	take := func() result {
		return heir.run("import", "--index", heir.index, p.dirs[0], "ssh://root@h2"+p.dirs[1], "ssh://root@h3"+p.dirs[2])
	}
	take().exits(exitFailed).says("already mounted")
	check(t, p.net.Hosts[0].Cut())
	waitFor(t, "the hosts to let go", func() bool { return !serves(t, p.host(0)) && !serves(t, p.host(1)) && !serves(t, p.host(2)) })
	take().exits(exitOK)
	heir.mount()
	want = append(want, writeTree(t, heir.mnt, 2, 5, 2*mib))

	check(t, p.net.Hosts[0].Join())
	if writeDurably(p.path("late"), []byte("x")) == nil {
		t.Error("the old host still writes")
	}
	p.kill()
	p.tryMount().exits(exitFailed).says("already mounted")
	heir.unmount()
	p.mount()
	expectTree(t, p.mnt, want...)
	p.unmount()
}

func TestRealDisksOnAnotherHost(t *testing.T) {
	t.Parallel()
	p := withHosts(t, 1)
	h := p.net.Hosts[1]
	for i := range 3 {
		p.addLoop(64 * mib)
		p.moveTo(h, i)
	}
	p.script(h, "smartctl", fmt.Sprintf(`case "$*" in *%s) ok=false;; *) ok=true;; esac; echo "{\"smart_status\":{\"passed\":$ok}}"`, p.loop(1).Device()))
	check(t, h.Force("crfs serve "+strings.Join([]string{p.dirs[0], p.dirs[1], p.dirs[2]}, " ")))
	p.init().set(`repair.delay = "100ms"`).mount()
	want := writeTree(t, p.mnt, 1, 20, 4*mib)
	p.waitStatus("SMART", func(s output.Status) bool { return s.Disks[0].SMART == "good" && s.Disks[1].Failing })
	if row := p.expectDisk(2, output.DiskOnline); row.Device != "h1:"+p.loop(2).Device() || len(readTree(t, filepath.Join(p.dirs[2], "reserve"))) == 0 {
		t.Errorf("the disk lacks its reserve, or its device: %+v", row)
	}

	p.pull(0)
	p.waitStatus("the bare mount point to be seen", func(s output.Status) bool {
		return s.Disks[0].State == output.DiskAbsent && strings.Contains(s.Disks[0].Detail, "nothing is mounted")
	})
	waitFor(t, "the disks to fall quiet", func() bool {
		before := p.deviceIO(1, 2)
		time.Sleep(3 * time.Second) // in which each is probed three times
		return p.deviceIO(1, 2) == before
	})
	if p.labelled(0) {
		t.Fatal("the bare mount point was adopted")
	}
	p.blank(0)
	p.waitStatus("the blank to be adopted", func(s output.Status) bool { return s.State == output.Healthy && p.labelled(0) })
	p.pull(2)
	p.waitDisks(output.DiskAbsent, 2)
	p.set(`disk_wait = "0s"`).remount()
	expectTree(t, p.mnt, want)
}

func TestASpareOnAnotherHostIsTakenUnlessItsDiskIsNotMounted(t *testing.T) {
	t.Parallel()
	p := onHosts(t, 2)
	h := p.host(0)
	p.init()
	bare, spare := p.addFarDir(h, "bare"), p.addFarDir(h, "spare")
	check(t, os.WriteFile(filepath.Join(h.Dir, "fstab"), []byte("LABEL=spare "+p.dirs[2]+" ext4 nofail\n"), 0o644))
	p.set(fmt.Sprintf("spares = [%q, %q]", bare, spare), `repair.spare_after = "1s"`, `repair.delay = "100ms"`).mount()
	writeTree(t, p.mnt, 1, 5, 2*mib)
	p.pull(0)
	p.waitStatus("the spare to be taken", func(s output.Status) bool { return s.State == output.Healthy && p.labelled(3) })
	if p.labelled(2) {
		t.Error("the bare mount point was adopted")
	}
}

func TestAnEncryptedPoolShowsAHostNoKeyAndNoData(t *testing.T) {
	t.Parallel()
	const plain = "the quick brown fox "
	p := onHosts(t, 2)
	wire := filepath.Join(p.dir, "wire")
	check(t, p.host(0).Force(fmt.Sprintf("/usr/bin/tee -a %s | crfs serve", wire)))
	p.initWith("encrypt").mount()
	for name, size := range map[string]int{plain + "small": 10, plain + "large": 300_000} {
		check(t, writeDurably(p.path(name), bytes.Repeat([]byte(plain), size)))
	}
	p.run("scrub").exits(exitOK)
	p.unmount()
	sent, err := os.ReadFile(wire)
	check(t, err)
	key, err := os.ReadFile(filepath.Join(p.dir, "key"))
	check(t, err)
	if len(sent) < 300_000*len(plain) || bytes.Contains(sent, []byte(plain)) || bytes.Contains(sent, key[:16]) {
		t.Errorf("the %d bytes that the host was sent are too few, or show too much", len(sent))
	}
}
