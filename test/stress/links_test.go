package stress

import (
	"math"
	"slices"
	"sync"
	"time"

	"crfs/blockstore"
)

// A mishap befalls one host, and returns when it is over. If it is the only one, it checks what the pool makes of it.
type mishap func(f *fleet, m *machine, alone bool)

var mishaps = []mishap{
	(*fleet).cut, (*fleet).reset, (*fleet).mute, (*fleet).deafen, (*fleet).blip, (*fleet).crawl, (*fleet).holdBack, (*fleet).reboot, (*fleet).hang,
}

// strike notes a mishap.
func (f *fleet) strike(event string, m *machine) {
	f.note(event, m.name)
	if f.net.repairing(m) {
		f.count("repair: a host is struck in the middle")
	}
}

// outlast waits until a host that has just fallen silent must be absent, and a while longer.
func (f *fleet) outlast(paths []string, alone bool) {
	if !alone {
		f.pause(4 * diskTimeout)
		return
	}
	time.Sleep(diskTimeout + grace)
	f.mustBe(blockstore.Absent, paths, "after the timeout")
	f.count("link: absent in time")
	f.pause(2 * diskTimeout)
}

func (f *fleet) cut(m *machine, alone bool) {
	f.strike("link: cut", m)
	f.weaken(m.bays...)
	defer f.net.isolate(m)()
	f.outlast(m.locations(), alone)
}

// reset ends all of a host's connections, and both ends hear of it at once.
func (f *fleet) reset(m *machine, _ bool) {
	f.strike("link: reset", m)
	f.weaken(m.bays...)
	f.net.setDown(m, true)
	f.net.setDown(m, false)
	time.Sleep(grace)
}

func (f *fleet) mute(m *machine, alone bool) {
	f.strike("link: a host is not heard", m)
	f.weaken(m.bays...)
	defer f.net.bar([]*machine{m}, f.net.machines)()
	f.outlast(m.locations(), alone)
}

func (f *fleet) deafen(m *machine, alone bool) {
	f.strike("link: a host does not hear", m)
	f.weaken(m.bays...)
	defer f.net.bar(f.net.machines, []*machine{m})()
	f.outlast(m.locations(), alone)
}

// mustLast requires that a host's members stay online throughout a spell, and until all that it has held up is through.
func (f *fleet) mustLast(m *machine, alone bool, spell func()) {
	logins := len(f.sessionsOf(f.mounter, m))
	if !alone {
		f.weaken(m.bays...) // it may be rejoining
	}
	spell()
	if !alone {
		return
	}
	for range 2 * diskTimeout / time.Second {
		f.mustBe(blockstore.Online, m.locations(), "on a link that is only slow")
		time.Sleep(time.Second / 2)
	}
	if len(f.sessionsOf(f.mounter, m)) > logins {
		f.failf("%s needed a new login, though its link was only slow", m.name)
	}
}

// blip cuts a link for less than the timeout.
func (f *fleet) blip(m *machine, alone bool) {
	f.strike("link: cut briefly", m)
	f.mustLast(m, alone, func() {
		defer f.net.isolate(m)()
		time.Sleep(time.Duration(f.rng.Int64N(int64(diskTimeout - grace))))
	})
}

// crawl makes a link so slow that a shard may take longer than the timeout.
func (f *fleet) crawl(m *machine, alone bool) {
	f.strike("link: slow", m)
	f.mustLast(m, alone, func() {
		m.delay, m.rate = 10*time.Millisecond<<f.rng.IntN(7), 6*kib<<f.rng.IntN(4)
		f.net.rewire(f.net.wires...)
		for range 4 * diskTimeout / time.Second {
			time.Sleep(time.Second)
			if alone {
				f.mustBe(blockstore.Online, m.locations(), "on a link that is only slow")
			}
		}
		m.delay, m.rate = f.anyDelay(), 0
		f.net.rewire(f.net.wires...)
	})
}

func (f *fleet) sessionsOf(client, server *machine) []*session {
	return slices.DeleteFunc(slices.Clone(f.sessions), func(s *session) bool { return s.client != client || s.server != server })
}

// stick has the present connections of a mounting host with a host carry nothing, while new ones do.
// With drip, a byte gets through now and then, so the server lives on and keeps its locks.
// deliver hands it all the requests that have gathered, and only later the news that the client has gone.
func (f *fleet) stick(client, server *machine, drip bool) (deliver func(event string)) {
	sessions := slices.DeleteFunc(f.sessionsOf(client, server), func(s *session) bool { return s.ended })
	each := func(do func(*session)) {
		for _, s := range sessions {
			do(s)
			f.net.rewire(s.wire)
		}
	}
	each(func(s *session) { s.stuck = true })
	delivered := false
	go func() {
		for time.Sleep(diskTimeout / 2); drip && !delivered; time.Sleep(diskTimeout / 2) {
			each(func(s *session) { s.Server.Pass(1) })
		}
	}()
	return func(event string) {
		delivered = true
		each(func(s *session) {
			if s.Server.Pass(math.MaxInt) {
				f.note(event, server.name)
			}
		})
		time.Sleep(time.Second)
		each(func(s *session) { s.stuck = false })
	}
}

func (f *fleet) holdBack(m *machine, alone bool) {
	f.strike("link: held back", m)
	f.weaken(m.bays...)
	deliver := f.stick(f.mounter, m, true)
	time.Sleep(diskTimeout + 2*grace)
	if alone {
		f.mustBe(blockstore.Absent, m.locations(), "while an old session has it")
	}
	f.pause(diskTimeout)
	deliver("late: after the client gave up")
}

// powerOff cuts the power of a host and its disks. Nobody hears of it until it is back.
func (f *fleet) powerOff(m *machine) (boot func()) {
	heal := f.net.isolate(m)
	f.net.setDown(m, true)
	plug := f.pull(m.bays...)
	return func() {
		plug()
		m.stamp++
		f.net.setDown(m, false)
		heal()
	}
}

func (f *fleet) reboot(m *machine, alone bool) {
	f.strike("host: rebooted", m)
	defer f.powerOff(m)()
	if f.oneIn(2) {
		f.outlast(m.locations(), alone)
	} else {
		f.pause(diskTimeout)
	}
	time.Sleep(grace) // for what is left of its processes to end
}

// hang has a disk's next change stay in the kernel until long after the member has been given up, and sought again.
func (f *fleet) hang(m *machine, alone bool) {
	const lasts = 3 * diskTimeout
	i := f.rng.IntN(len(m.bays))
	c := f.custody[f.host.Disk(m.bays[i])]
	if c == nil { // a blank that nobody has opened yet
		return
	}
	f.weaken(m.bays[i])
	c.hang = lasts
	for began := time.Now(); c.hang > 0 && time.Since(began) < diskTimeout; {
		time.Sleep(100 * time.Millisecond)
	}
	if c.hang > 0 {
		c.hang = 0
		return
	}
	f.strike("host: a write hangs", m)
	time.Sleep(diskTimeout + grace)
	if alone {
		f.mustBe(blockstore.Absent, m.locations()[i:i+1], "after the timeout")
	}
	time.Sleep(time.Until(c.hungAt.Add(lasts + grace)))
}

// tempest has several hosts meet a mishap each, at points of their own.
func (f *fleet) tempest() {
	var group sync.WaitGroup
	for _, m := range f.shuffledHosts()[:1+f.rng.IntN(len(f.hosts))] {
		f.await()
		group.Go(func() { pick(f.world, mishaps...)(f, m, false) })
	}
	group.Wait()
}
