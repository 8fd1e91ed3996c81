package harddisk

import (
	"testing"
	"time"
)

// The model is asked for its times, and nothing sleeps.
func TestTimes(t *testing.T) {
	const mb, ms = 1_000_000, time.Millisecond
	start := time.Unix(1e9, 0)
	expect := func(what string, got time.Time, want time.Duration) {
		t.Helper()
		if (got.Sub(start) - want).Abs() > time.Microsecond {
			t.Errorf("%s ends after %v, want %v", what, got.Sub(start), want)
		}
	}
	d := &drive{Enclosure: new(Enclosure)}
	expect("a read far away", d.read(start, 100*mb, 8*mb), 115*ms)
	expect("one that follows it after a pause", d.read(start.Add(125*ms), 108*mb, 8*mb), 215*ms)
	expect("one a little further on", d.read(start.Add(215*ms), 120*mb, 8*mb), 320*ms)
	expect("a write of twice the cache", d.write(start.Add(320*ms), 128*mb, 32*mb), 520*ms)
	expect("its flush", d.flush(start.Add(520*ms)), 720*ms)
	expect("a flush of nothing", d.flush(start.Add(720*ms)), 720*ms)

	shared := &Enclosure{BusRate: 40e6}
	a, b := &drive{Enclosure: shared}, &drive{Enclosure: shared}
	expect("a read on a slow bus", a.read(start, 0, 8*mb), 200*ms-busSlack)
	expect("another disk's write behind it", b.write(start, 0, 8*mb), 400*ms-busSlack)
}
