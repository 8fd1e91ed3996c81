package fuse_test

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/dustin/go-humanize"

	"crfs/test/output"
)

func TestInitRefusesBeforeWriting(t *testing.T) {
	t.Parallel()
	p, other := onDirs(t, 3), onDirs(t, 2).init()
	a, b, c := p.disks[0], p.disks[1], p.disks[2]
	full, link := filepath.Join(p.dir, "full"), filepath.Join(p.dir, "link")
	check(t, os.MkdirAll(filepath.Join(full, "inner"), 0o755))
	check(t, os.Symlink(a, link))
	for phrase, args := range map[string][]string{
		"not empty":           {a, b, full},
		"belongs to pool":     {a, b, other.disks[0]},
		"given twice":         {a, b, a + "/"},
		"are the same":        {a, b, link},
		"lies inside":         {a, full, filepath.Join(full, "inner")},
		"no such file":        {a, b, filepath.Join(p.dir, "missing")},
		"possible on 3 disks": {"--code", "mscr", a, b, c},
		"width of 4":          {"--width", "4", a, b, c},
		"the index":           {"--index", filepath.Join(a, "index"), a, b},
		"the config":          {"-c", filepath.Join(a, "pool.toml"), a, b},
		"config of pool":      {"-c", other.config, a, b},
		"no disks are given":  {},
	} {
		p.run("init", slices.Concat([]string{"--index", p.index}, args)...).exits(exitFailed).says(phrase)
	}
	cliExpectEmpty(t, a, b, c)
	if _, err := os.Stat(p.config); err == nil {
		t.Error("a refused init left a config")
	}
	p.run("init", "--index", p.index, a, b, c).exits(exitOK).says("rs 2+1", "fail together")
}

func TestInitFromAFile(t *testing.T) {
	t.Parallel()
	p := onDirs(t, 4)
	text := "# my pool\ncode = \"RS\"\nindex = \"index\"\ndisks = ["
	for _, path := range p.disks {
		text += fmt.Sprintf("%q, ", filepath.Base(path)+"/")
	}
	check(t, os.WriteFile(p.config, []byte(text+"]\n"), 0o644))
	p.expectState(output.Unavailable)
	p.run("init", "--tolerate", "1").exits(exitOK).says("rs 3+1")
	p.run("init").exits(exitFailed).says("config of pool")
	if saved, err := os.ReadFile(p.config); err != nil || !strings.Contains(string(saved), "# my pool") {
		t.Errorf("the comment is gone (%v):\n%s", err, saved)
	}
	// The disks alone say which pool it is.
	check(t, os.WriteFile(p.config, []byte(strings.Replace(text, "RS", "clay", 1)+"]\n"), 0o644))
	if suiteHas("encrypt") {
		p.set(`key_file = "key"`)
	}
	p.mount().run("status").exits(exitOK).says("rs 3+1", "the labels decide", "pid")
}

func cliChosen(t *testing.T, args ...string) output.Option {
	var plan output.Plan
	execute(t, nil, crfsBinary, append([]string{"plan", "--json"}, args...)...).exits(exitOK).decode(&plan)
	i := slices.IndexFunc(plan.Options, func(o output.Option) bool { return o.Default })
	if i < 0 {
		t.Fatalf("no option is marked: %+v", plan)
	}
	return plan.Options[i]
}

func TestPlanForSizes(t *testing.T) {
	t.Parallel()
	six := slices.Repeat([]string{"1TB"}, 6)
	if o := cliChosen(t, six...); o.Name != "clay 4+2" || o.ReadsOne != 2.5 || o.ReadsTwo != 2 || o.Usable < 3.99e12 || o.Usable > 4e12 {
		t.Errorf("six disks: %+v", o)
	}
	if o := cliChosen(t, append(six, "1TB", "1000 GB", "--code", "mscr")...); o.Name != "mscr 4+4" || o.ReadsOne != 2.875 {
		t.Errorf("eight disks: %+v", o)
	}
	odd := []string{"18TB", "14TB", "8TB", "4TB", "4TB", "2TB"}
	if o := cliChosen(t, odd...); !o.AutoWidth || o.Tolerate != 2 || o.Usable < 17.9e12 || o.Usable > 18e12 || o.Parity < 15.9e12 || o.Parity > 16e12 {
		t.Errorf("odd disks: %+v", o)
	}
	execute(t, nil, crfsBinary, append([]string{"plan", "--width", "auto", "--code", "mscr"}, odd...)...).exits(exitFailed).says("needs a fixed width")
	for size, why := range map[string]string{"big": `"big"`, "1,5TB": "comma", "1.500TB": "ambiguous", "4": "no unit", "4000": "no unit", "2PiB": "limit"} {
		execute(t, nil, crfsBinary, "plan", "1TB", size).exits(exitFailed).says(why)
	}
	execute(t, nil, crfsBinary, "plan", "6TB", "4TB", "4TB", "4TB").exits(exitOK).says("like RAID 6", "usable  8 TB", "parity  8 TB", "unused  2 TB")
	execute(t, nil, crfsBinary, "plan", "2TiB", "2TiB", "2TiB").exits(exitOK).says("like RAID 5", "usable  4 TiB", "parity  2 TiB")
}

func TestPlanInitAndDfAgreeOnUnequalDisks(t *testing.T) {
	t.Parallel()
	p := newPool(t)
	for _, size := range []int64{512 * mib, 512 * mib, 128 * mib} {
		p.addLoop(size)
	}
	execute(t, nil, crfsBinary, append([]string{"plan", "--width", "3"}, p.disks...)...).exits(exitOK).says("With --width auto")
	planned := cliChosen(t, p.disks...)
	r := p.run("init", append([]string{"--index", p.index}, p.disks...)...).exits(exitOK).says(planned.Name, humanize.IBytes(uint64(planned.Usable)))
	if strings.Contains(r.stderr, "share a device") {
		t.Errorf("separate disks draw a warning: %s", r.stderr)
	}
	var df unix.Statfs_t
	check(t, unix.Statfs(p.mount().mnt, &df))
	if free := int64(df.Bavail) * df.Frsize; free < planned.Usable*99/100 || free > planned.Usable*101/100 {
		t.Errorf("df shows %d free, and plan %d", free, planned.Usable)
	}
}

func TestMountRefusesOverlaps(t *testing.T) {
	t.Parallel()
	p := onDirs(t, 2).init()
	check(t, os.Mkdir(p.index, 0o700))
	for _, at := range []string{p.disks[0], filepath.Join(p.disks[0], "journal"), p.dir, p.index} {
		p.run("mount", "--daemon", at).exits(exitFailed).says("mount point", at)
	}
	p.run("mount", "--daemon", p.mnt+"x").exits(exitFailed).says("mkdir")
	p.mount()
	p.run("mount", "--daemon", scratch(t)).exits(exitFailed).says("already mounted", p.mnt)
	onDirs(t, 2).init().run("mount", "--daemon", p.mnt).exits(exitFailed).says("already mounted")
	check(t, os.Mkdir(p.path("inner"), 0o755))
	p.run("disk add", p.path("inner")).exits(exitFailed).says("inside the mount point")
}

func TestCopiesOfAPoolAreToldApart(t *testing.T) {
	t.Parallel()
	asOrdinaryUser(t, func() { cliMountTwins(t) })
}

func cliMountTwins(t *testing.T) {
	p, twin := onDirs(t, 3), onDirs(t, 3)
	twin.env = p.env // one home, and so one default place for the index
	p.run("init", p.disks...).exits(exitOK)
	for i, path := range p.disks[:2] {
		tool(t, "cp", "-a", path+"/.", twin.disks[i])
	}
	p.mount()
	twin.run("import", twin.disks[1], twin.disks[0]).exits(exitOK)
	if s := twin.expectState(output.Degraded); s.PID != nil {
		t.Fatalf("the copy's status came from the original's daemon")
	}
	twin.mount()
	if a, b := p.status(), twin.status(); a.Pool != b.Pool || a.MountPoint != p.mnt || b.MountPoint != twin.mnt {
		t.Errorf("got %s at %s and %s at %s", a.Pool, a.MountPoint, b.Pool, b.MountPoint)
	}
	twin.unmount()
	twin.expectState(output.Degraded) // it has not taken the original's third disk
	if !isMounted(p.mnt) {
		t.Error("unmounting the copy unmounted the original")
	}
}
