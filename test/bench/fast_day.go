package main

import (
	"errors"
	"flag"
	"fmt"
	"math"
	"os"
	"time"

	"golang.org/x/sys/unix"

	"crfs/repaird"
)

var dayTick = flag.Duration("minute", 40*time.Millisecond, "how long a minute of hard-day lasts")

const (
	dayMinutes = 24 * 60
	// spinDown is the minutes without I/O after which the disks sleep.
	spinDown = 20
	// settleLag is about how late a pool settles, as it looks once a second. That is nothing in a real day, and much in a fast one.
	settleLag = time.Second

	dayWoken  = "times that the disks woke"
	dayBusy   = "minutes in which they had I/O"
	dayAsleep = "hours that they slept"
)

// hardDay plays a day of a home server's small writes. The disks are asleep at its start.
func hardDay() {
	all := inTurns(1, ssdKinds, func(kind string, into figures) {
		onHardDisksAnd(kind, func(s *system) { s.enclosure.Instantly(func() { playDay(s, kind == withSSD, into) }) })
	})
	heading(fmt.Sprintf("A day of small writes, at %v a minute, on disks that sleep after %d minutes", *dayTick, spinDown), "Figure", withSSD, withoutSSD)
	for _, name := range []string{dayWoken, dayBusy, dayAsleep} {
		row(name, fmt.Sprintf("%.4g", all[withSSD].median(name)), fmt.Sprintf("%.4g", all[withoutSSD].median(name)))
	}
}

func playDay(s *system, fast bool, into figures) {
	after := max(time.Second, time.Duration(repaird.SettleAloneAfter.Minutes())**dayTick-settleLag)
	config := fmt.Appendf(must(os.ReadFile(s.config())), "fast.settle_after = \"%dms\"\n", after.Milliseconds())
	check(os.WriteFile(s.config(), config, 0o600))
	s.crfs("reload")
	writeNoise(s.path("database"), 8*mib, true)
	writeNoise(s.path("settings"), 20_000, true)
	s.settle()

	var woken, busy, asleep float64
	last, idle, next := s.flushedTraffic(), spinDown, time.Now()
	for minute := range dayMinutes {
		homeServer(s, minute)
		if fast { // only its timer goes by the clock
			next = next.Add(*dayTick)
			time.Sleep(time.Until(next))
		}
		if s.traffic() == last {
			if idle++; idle > spinDown {
				asleep++
			}
			continue
		}
		if idle >= spinDown {
			woken++
		}
		// The day stands still for the seconds that settling takes, and for what ext4 would write after that.
		if fast {
			s.awaitRest()
		}
		busy, last, idle, next = busy+1, s.flushedTraffic(), 0, time.Now()
	}
	into.add(dayWoken, woken)
	into.add(dayBusy, busy)
	into.add(dayAsleep, math.Round(asleep/6)/10)
}

// homeServer does one minute's work: a container's log, a database, a state file, a monitor, and each hour a photo and a snapshot.
func homeServer(s *system, minute int) {
	appendLine(s.path("log"))
	if minute%5 == 0 {
		file, page, off := must(os.OpenFile(s.path("database"), os.O_RDWR, 0)), make([]byte, 4096), int64(minute*37%2048)*4096
		check(unix.Fadvise(int(file.Fd()), 0, 0, unix.FADV_DONTNEED))
		must(file.ReadAt(page, off))
		must(file.WriteAt(noise()[minute:][:len(page)], off))
		check(errors.Join(file.Sync(), file.Close()))
	}
	if minute%15 == 1 {
		readFor(s.path("settings"), time.Minute)
		writeNoise(s.path("state.new"), 30_000, true)
		check(os.Rename(s.path("state.new"), s.path("state")))
		s.status()
	}
	if hour := minute / 60; minute%60 == 2 {
		writeNoise(s.path(fmt.Sprint("photo", hour)), 3*mib, true)
		s.crfs("snapshot create", fmt.Sprint("hour", hour))
		if hour >= 6 {
			s.crfs("snapshot delete", fmt.Sprint("hour", hour-6))
		}
	}
}

// traffic returns the bytes that the hard disks have moved. A bare flush is left out, as any program's sync(2) sends one.
func (s *system) traffic() int64 {
	io := must(s.disks.IO())
	return io.Read + io.Written
}

func (s *system) flushedTraffic() int64 {
	for _, path := range s.disks.Paths() {
		dir := must(os.Open(path))
		check(errors.Join(unix.Syncfs(int(dir.Fd())), dir.Close()))
	}
	return s.traffic()
}
