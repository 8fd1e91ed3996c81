package fuse_test

import (
	"os"
	"testing"

	"crfs/test/output"
)

// changeAsForecast runs a command dry, which must change nothing, and then for real, which must end as forecast.
func (p *pool) changeAsForecast(command string, args ...string) (f output.Forecast) {
	p.t.Helper()
	config, err := os.ReadFile(p.config)
	check(p.t, err)
	p.run(command, append(args, "--dry-run", "--json")...).exits(exitOK).decode(&f)
	s := p.status()
	if text, err := os.ReadFile(p.config); err != nil || string(text) != string(config) || s.Code != f.Before.Code || len(s.Work) > 0 {
		p.t.Fatalf("a dry run of %s changed the pool:\n%s", command, p.run("status").output())
	}
	p.run(command, args...).exits(exitOK).says("afterwards", "to move")
	s = p.status()
	p.t.Logf("%s %v: %d MiB forecast, %d MiB reached", command, args, f.After.Capacity/mib, s.Capacity/mib)
	if off := s.Capacity - f.After.Capacity; max(off, -off) > s.Capacity/20 || s.Code != f.After.Code || s.Tolerance != f.After.Tolerance {
		p.t.Fatalf("%s was forecast as %+v, and gave:\n%s", command, f, p.run("status").output())
	}
	return f
}

func TestADryRunSaysWhatAChangeWillDo(t *testing.T) {
	t.Parallel()
	p := newPool(t)
	for _, size := range []int64{400, 300, 160, 128} {
		p.addLoop(size * mib)
	}
	p.init("--width", "3", "--tolerate", "1").mount()
	want := writeTreeOf(t, randomBytes, p.mnt, 1, 10, 32*mib)
	if f := p.changeAsForecast("convert", "--tolerate", "2"); f.Before.Tolerance != 1 || f.After.Capacity > f.Before.Capacity/2 || f.Move < 30*mib {
		t.Errorf("got %+v", f)
	}
	p.run("disk remove", "--dry-run", p.disks[0]).exits(exitFailed).says("needs 4")
	p.unmount()
	p.changeAsForecast("disk replace", p.disks[3], p.addLoop(200*mib))
	p.changeAsForecast("disk add", p.addLoop(200*mib))
	p.changeAsForecast("rebalance")
	p.changeAsForecast("disk remove", p.disks[0])
	p.mount()
	expectTree(t, p.mnt, want)
}
