package stress

import (
	"context"
	"fmt"
	"slices"
	"time"

	"crfs/blockstore"
	"crfs/coding"
	"crfs/internal/disk/simdisk"
	"crfs/internal/placement"
	"crfs/internal/remote"
	"crfs/test/sched"
)

const (
	diskTimeout = 10 * time.Second
	grace       = 2 * time.Second // for a beat that is under way, and the scheduler's stalls
)

// A fleet is a world whose members lie on other hosts.
type fleet struct {
	*world
	net      *network
	hosts    []*machine // that have members, and are not the mounting one
	mounter  *machine
	sessions []*session
	custody  map[*simdisk.Disk]*custody
	received int64 // by all mounting hosts, in bytes
}

// A layout is how many members each host has, and their code. No host has more than that tolerates, or half of all.
type layout struct {
	members []int
	code    coding.Spec
}

var (
	mscr22 = coding.Spec{Kind: coding.MSCR, N: 4, K: 2}
	clay42 = coding.Spec{Kind: coding.Clay, N: 6, K: 4}

	halves  = layout{[]int{1, 1, 1, 1}, mscr22}
	layouts = []layout{
		{[]int{1, 1, 1}, rs(3, 1)},
		halves,
		{[]int{2, 2, 1}, mscr22},
		{[]int{2, 2, 2}, clay42},
		{[]int{2, 1, 1, 1}, coding.Spec{Kind: coding.MBCR, N: 5, K: 3, D: 3, T: 2}},
	}
)

// onHosts makes a plot of a story for a fleet. Each ends with a pool that is whole, and then empty.
func onHosts(story func(*fleet)) func(*world) {
	return func(w *world) {
		if !sched.Built() {
			w.failf("a plot with hosts cannot run free")
		}
		f := &fleet{world: w, net: &network{count: w.count}, custody: map[*simdisk.Disk]*custody{}}
		sched.TCP = f.net
		w.choose()
		w.shardPages, w.timeout = pick(w, 16, 32), diskTimeout
		story(f)
		f.mustScrubClean()
		w.mustEmpty()
		if len(f.net.listeners) > 0 {
			w.failf("a port stays open at %v", f.net.listeners[0].addr)
		}
		time.Sleep(2 * time.Minute) // a server waits so long for a greeting
	}
}

// build makes a pool with an archive, and mounts it. With near, the first host is the mounting one.
func (f *fleet) build(l layout, survive, near bool) {
	f.logf("%v on hosts of %v, near %t, %d pages a shard, compressed %t, encrypted %t", l.code, l.members, near, f.shardPages, f.compress, f.secret != nil)
	var paths []string
	for i, members := range l.members {
		m := f.net.newMachine(fmt.Sprint("h", i), f.anyDelay())
		if near && i == 0 {
			m.name = ""
		} else {
			f.hosts = append(f.hosts, m)
		}
		for range members {
			m.bays = append(m.bays, f.newDisk(64*mib))
		}
		paths = append(paths, m.locations()...)
	}
	f.config.Store(&paths)
	rule := placement.Fixed(l.code)
	f.tolerance, rule.SurviveDomain = l.code.Tolerance(), survive
	f.nextMounter()
	_, err := blockstore.CreateWith(f.options(), rule)
	f.must(err, "create the pool")
	f.mount(false)
	f.newUser().archive(6)
}

func (f *fleet) anyDelay() time.Duration { return 50 * time.Microsecond << f.rng.IntN(7) }

func (m *machine) locations() (paths []string) {
	for _, bay := range m.bays {
		if m.name != "" {
			bay = "ssh://" + m.name + bay
		}
		paths = append(paths, bay)
	}
	return paths
}

func baysOf(hosts []*machine) (bays []string) {
	for _, m := range hosts {
		bays = append(bays, m.bays...)
	}
	return bays
}

func (f *fleet) shuffledHosts() []*machine {
	hosts := slices.Clone(f.hosts)
	f.rng.Shuffle(len(hosts), func(i, j int) { hosts[i], hosts[j] = hosts[j], hosts[i] })
	return hosts
}

// newMounter returns a host that has never seen the pool, so it has no index and no receipt.
func (f *fleet) newMounter() (*machine, *remote.Hosts) {
	m := f.net.newMachine(fmt.Sprint("m", len(f.net.machines)), f.anyDelay())
	return m, remote.NewHosts(f.dialFrom(m), diskTimeout)
}

func (f *fleet) nextMounter() { f.mounter, f.remote = f.newMounter() }

// work starts two users, and the chores beside them. Scrubs run on the hosts.
func (f *fleet) work() (stop func()) {
	for len(f.users) < 3 {
		f.newUser()
	}
	return background(
		f.every(time.Second/2, func(context.Context) error { return f.users[1].step() }),
		f.every(time.Second, func(context.Context) error { return f.users[2].step() }),
		f.every(10*time.Second, f.compact),
		f.every(20*time.Second, func(context.Context) error { return f.store.Checkpoint() }),
		f.every(20*time.Second, f.scrub),
	)
}

// every returns a job that repeats step after pauses of so long on average. Unlike again's, those end with the job.
func (f *fleet) every(mean time.Duration, step func(context.Context) error) func(context.Context) {
	return func(ctx context.Context) {
		for {
			select {
			case <-ctx.Done():
				return
			case <-time.After(time.Duration(f.rng.ExpFloat64() * float64(mean))):
				f.excuse(step(ctx), "work beside the mishaps")
			}
		}
	}
}

func (f *fleet) scrub(ctx context.Context) error {
	report, err := f.daemon.Scrub(ctx)
	if len(report.Distrusted) > 0 {
		f.failf("%q are said to compute wrongly", report.Distrusted)
	}
	return err
}

// mustScrubClean requires that a whole pool has no shard that is wrong, and that its hosts find that out by themselves.
func (f *fleet) mustScrubClean() {
	before := f.received
	report, err := f.daemon.Scrub(context.Background())
	if err != nil || report.Found > 0 || report.Unrecoverable > 0 || len(report.Distrusted) > 0 {
		f.failf("the scrub of a whole pool gives %+v (error %v)", report, err)
	}
	if f.received-before < report.Checked/2 {
		f.count("scrub: on the hosts")
	}
}

// await returns at any point of the next seconds.
func (f *fleet) await() { f.sched.Await(f.scaled(13), 3*time.Second) }

// mustBe requires the state of a host's members.
func (f *fleet) mustBe(state blockstore.State, paths []string, when string) {
	for _, d := range f.store.Status().Disks {
		if slices.Contains(paths, d.Path) && d.State != state {
			f.failf("%s, %s is %s and not %s: %s", when, d.Path, d.State, state, d.Detail)
		}
	}
}

// mustRejoin gives no command.
func (f *fleet) mustRejoin() {
	f.eventually("wait for all members to rejoin by themselves", func() error {
		for _, d := range f.store.Status().Disks {
			if d.State != blockstore.Online {
				return fmt.Errorf("%s is %s: %s", d.Path, d.State, d.Detail)
			}
		}
		return nil
	})
}
