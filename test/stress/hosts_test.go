package stress

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"syscall"
	"time"

	"crfs/blockstore"
	"crfs/fs"
)

// The weights add up to fullHostRun. These plots have a deck of their own, so that a seed's other plot stays the same.
var hostPlots = []plot{
	{"rebuild", 6, onHosts(hostsRebuild)},
	{"links", 2, onHosts(linksFail)},
	{"partitions", 2, onHosts(partitions)},
	{"takeover", 6, onHosts(takeover)},
	{"host-lost", 2, onHosts(hostIsLost)},
}

var hostEvents = []string{
	"link: cut", "link: reset", "link: a host is not heard", "link: a host does not hear",
	"link: cut briefly", "link: slow", "link: held back", "link: absent in time",
	"host: rebooted", "host: a write hangs", "host: lost", "host: replaced", "lock: held by another session",
	"late: after the client gave up", "late: after a crash", "late: after a takeover",
	"crash: the mounting host", "takeover: refused", "takeover: half against half",
	"takeover: beside a host that lives", "takeover: the old host finds all members free", "takeover: without a host",
	"repair: a host calls another", "repair: a host cannot reach another", "repair: a host is struck in the middle",
	"repair: the mounting host crashes", "scrub: on the hosts",
	"judged: shard", "judged: journal", "judged: checkpoints", "judged: fsync",
}

// linksFail has each mishap befall one host at a time. The pool tolerates that, so no call may fail.
func linksFail(f *fleet) {
	f.build(pick(f.world, layouts...), false, f.oneIn(3))
	for _, i := range f.rng.Perm(len(mishaps)) {
		stop := f.work()
		f.await()
		mishaps[i](f, pick(f.world, f.hosts...), true)
		f.mustRejoin()
		stop()
		f.mustBecomeWhole()
	}
}

// partitions has mishaps befall any hosts together, and then crashes the mounting host. No disk loses data, so no file may.
func partitions(f *fleet) {
	f.build(pick(f.world, layouts...), false, false)
	for range 2 {
		stop := f.work()
		f.tempest()
		if f.oneIn(2) {
			f.mustRejoin()
		}
		f.await()
		f.crashWithLateRequests(stop)
		f.mustRejoin()
		f.mustBecomeWhole()
	}
}

// crashWithLateRequests has the last requests of the mounting host arrive while another takes over.
func (f *fleet) crashWithLateRequests(stopWork func()) {
	var late sync.WaitGroup
	for _, m := range f.hosts {
		f.weaken(m.bays...)
		deliver := f.stick(f.mounter, m, f.oneIn(2))
		late.Go(func() {
			time.Sleep(time.Duration(f.rng.Int64N(int64(2 * diskTimeout))))
			deliver("late: after a crash")
		})
	}
	time.Sleep(time.Second) // for requests to gather
	f.crashMounter(stopWork)
	f.takeOver(6 * diskTimeout)
	late.Wait()
}

// crashMounter leaves what it has sent on the way.
func (f *fleet) crashMounter(stopWork func()) {
	f.note("crash: the mounting host")
	f.crashed.Store(true)
	f.net.setDown(f.mounter, true)
	stopWork()
	f.unmount()
}

// takeOver has another host mount the pool, without force. That never reaches some hosts, until heal.
func (f *fleet) takeOver(wait time.Duration, without ...*machine) (heal func()) {
	f.nextMounter()
	heal = f.net.part([]*machine{f.mounter}, without)
	f.weaken(baysOf(without)...)
	f.wait = wait
	f.mount(false)
	f.recover()
	return heal
}

// hostsRebuild loses as many disks as the code tolerates, and has the hosts that rebuild them meet mishaps.
func hostsRebuild(f *fleet) {
	f.build(pick(f.world, layouts...), false, f.oneIn(4))
	for _, round := range f.rng.Perm(2) {
		f.mustBecomeWhole()
		heal := func() {}
		if hosts := f.shuffledHosts(); round == 0 {
			f.note("link: between hosts", hosts[0].name)
			heal = f.net.bar(hosts[:len(hosts)/2], hosts)
		}
		bays := baysOf(f.shuffledHosts())
		f.blank(bays[:f.tolerance]...)
		for _, m := range f.hosts {
			m.stamp++
		}
		stop := f.work()
		for began := time.Now(); len(f.net.listeners) == 0 && time.Since(began) < diskTimeout; {
			time.Sleep(5 * time.Millisecond)
		}
		f.sched.Await(f.rng.IntN(4000), time.Second)
		// The next host reaches no near member, and has no receipt that would let half start.
		if round == 1 && len(bays) == len(f.paths()) && 2*f.tolerance < len(bays) {
			f.note("repair: the mounting host crashes")
			f.crashWithLateRequests(stop)
		} else {
			pick(f.world, mishaps...)(f, pick(f.world, f.hosts...), false)
		}
		f.mustRejoin()
		stop()
		f.mustBecomeWhole()
		heal()
	}
}

// takeover has a second host try for the pool: in vain while the first has half of it, and then from a first that has less.
func takeover(f *fleet) {
	f.build(pick(f.world, halves, pick(f.world, layouts...)), false, false)
	f.rivalIsRefused()
	for _, i := range f.rng.Perm(2) {
		[]func(){f.takeOverFromTheLiving, f.takeOverFromTheDead}[i]()
		f.mustRejoin()
		f.mustBecomeWhole()
	}
}

func (f *fleet) rivalIsRefused() {
	stop := f.work()
	lost := f.shuffledHosts()
	for 2*len(baysOf(lost)) > len(f.paths()) {
		lost = lost[1:]
	}
	f.await()
	if 2*len(baysOf(lost)) == len(f.paths()) {
		f.note("takeover: half against half")
	}
	f.weaken(baysOf(lost)...)
	heal := f.net.part([]*machine{f.mounter}, lost)
	time.Sleep(diskTimeout + grace)
	for _, apart := range []bool{true, false} {
		opts := f.options()
		var rival *machine
		rival, opts.Remote = f.newMounter()
		if apart {
			defer f.net.part([]*machine{rival}, f.hostsBut(lost...))()
		}
		store, err := blockstore.Open(opts)
		if err == nil {
			err = store.StartWriting(false)
			f.must(store.Close(), "close a pool that has not started")
		}
		if err == nil {
			f.failf("%s starts the pool while %s has half of it", rival.name, f.mounter.name)
		}
		f.note("takeover: refused", err)
	}
	heal()
	f.mustRejoin()
	stop()
	f.mustBecomeWhole()
}

func (f *fleet) hostsBut(some ...*machine) []*machine {
	return slices.DeleteFunc(slices.Clone(f.hosts), func(m *machine) bool { return slices.Contains(some, m) })
}

// takeOverFromTheLiving leaves the old host one host, which the new one does not reach. Later the old one reaches all again.
func (f *fleet) takeOverFromTheLiving() {
	kept := pick(f.world, f.hosts...)
	stop := f.work()
	f.await()
	f.note("takeover: beside a host that lives", kept.name)
	f.weaken(baysOf(f.hosts)...)
	healOld := f.net.part([]*machine{f.mounter}, f.hostsBut(kept))
	stop()
	store, files, stopDaemon := f.store, f.files, f.stopDaemon
	stopGhost := background(f.every(3*time.Second, func(context.Context) error { return mustNotWrite(files, f.rng.Uint64()) }))
	healNew := f.takeOver(3*diskTimeout, kept)
	f.workWithout(kept)
	healOld()
	healNew()
	f.workWithout(kept)
	f.unmount()
	f.note("takeover: the old host finds all members free")
	time.Sleep(4 * diskTimeout)
	stopGhost()
	stopDaemon()
	f.logf("the old host unmounts: %v", errors.Join(files.Close(), store.Close()))
	f.takeOver(3 * diskTimeout)
}

// mustNotWrite tries a change on a host that has lost the pool.
func mustNotWrite(files *fs.FS, name uint64) error {
	_, err := files.Create(fs.Root, fmt.Sprint("ghost", name), fs.Node{Mode: syscall.S_IFREG | 0o644})
	if cmp.Or(err, files.Sync()) == nil {
		return wrongResult("it has synced a change")
	}
	return nil
}

// workWithout has the users work for a while. Only the absence of one host excuses anything.
func (f *fleet) workWithout(m *machine) {
	f.alter(func(b *bay) { b.weak = false }, baysOf(f.hostsBut(m))...)
	stop := f.work()
	time.Sleep(diskTimeout / 2)
	stop()
}

// takeOverFromTheDead has one host get the crashed host's last requests when the next has long been writing.
func (f *fleet) takeOverFromTheDead() {
	m := pick(f.world, f.hosts...)
	stop := f.work()
	f.await()
	f.weaken(m.bays...)
	deliver := f.stick(f.mounter, m, true)
	time.Sleep(grace)
	f.await()
	silent := f.net.isolate(f.mounter)
	f.weaken(baysOf(f.hosts)...)
	f.crashMounter(stop)
	heal := f.takeOver(3*diskTimeout, m)
	heal()
	stop = f.work()
	time.Sleep(diskTimeout / 2)
	silent()
	deliver("late: after a takeover")
	f.mustRejoin()
	stop()
}

// hostIsLost has a pool that must survive any one host lose one for good, though that may have more members than the code tolerates.
func hostIsLost(f *fleet) {
	f.build(pick(f.world, layout{[]int{2, 2, 2}, rs(3, 1)}, layout{[]int{2, 2, 1}, rs(2, 1)}, layout{[]int{2, 2, 2}, mscr22}, layout{[]int{2, 2, 2}, clay42}), true, false)
	m, u := pick(f.world, f.hosts...), f.newUser()
	flawless := func(ctx context.Context) {
		for ; ctx.Err() == nil; f.pause(time.Second) {
			if err := u.step(); !f.crashed.Load() {
				f.must(err, "work without a host")
			}
		}
	}
	stop := background(flawless)
	f.await()
	f.note("host: lost", m.name)
	boot := f.powerOff(m)
	f.outlast(m.locations(), true)
	f.crashMounter(stop)
	f.takeOver(0)
	f.note("takeover: without a host")
	stop = background(flawless)
	time.Sleep(diskTimeout / 2)
	boot()
	f.blank(m.bays...)
	f.note("host: replaced", m.name)
	f.mustRejoin()
	stop()
	f.mustBecomeWhole()
}
