package stress

import (
	"context"
	"slices"
	"time"

	"crfs/internal/placement"
)

// A plot is a story of faults that come together. The seed fills in its details, and the points at which they strike.
type plot struct {
	name   string
	weight int
	play   func(*world)
}

// The weights add up to fullRun.
var plots = []plot{
	{"crashes", 5, crashes},
	{"folders", 4, foldersChange},
	{"storm", 4, storm},
	{"hub", 3, hubDrops("convert")},
	{"fill", 5, slowDisksFill},
	{"hub-rebalance", 2, hubDrops("rebalance")},
	{"hub-compaction", 2, hubDrops("compaction")},
	{"hub-write", 3, hubDropsUnderAWrite},
	{"small-hub", 4, fewDisksDrop},
	{"overfull", 4, tooManyDisksFill},
	{"back-full", 2, diskReturnsFull},
	{"stale", 7, staleDiskArrives},
	{"drain", 2, newDiskDropsOut},
	{"enclosure", 2, newDisksDie},
	{"read-only", 1, oneDeadOneReadOnly},
	{"small", 2, smallMemberIsAway},
	{"xattrs", 1, manyXattrsGoAtOnce},
	{"full-xattrs", 1, xattrSnapshotsGoWhenFull},
	{"rest", 3, restsAndSettles},
}

// plotOf returns the zero plot if the flag names none.
func plotOf(seed uint64) plot {
	if *plotFlag != "" {
		return draw(slices.Concat(plots, hostPlots), seed)
	}
	return draw(plots, seed)
}

func draw(from []plot, seed uint64) plot {
	var deck []plot
	for _, p := range from {
		if *plotFlag == "" || *plotFlag == p.name {
			deck = append(deck, slices.Repeat([]plot{p}, p.weight)...)
		}
	}
	if len(deck) == 0 {
		return plot{}
	}
	const stride = 37 // a prime, so that a run of seeds takes each card once, and a short run many plots
	return deck[seed*stride%uint64(len(deck))]
}

// crashes has four users work beside all the chores, and crashes three times.
func crashes(w *world) {
	w.choose()
	sizes := roomy(pick(w, 5, 6))
	small := w.oneIn(3)
	if small {
		sizes = slices.Repeat([]int64{w.shardBytes() * (20 + w.rng.Int64N(20))}, len(sizes))
	}
	w.create(pick(w, w.autoWidth(len(sizes), 2), placement.Fixed(rs(4, 2))), sizes)
	var users []func(context.Context)
	for range 4 {
		users = append(users, w.newUser().job(5*time.Millisecond))
	}
	loose := w.shuffled()[0]
	for range 3 {
		stop := background(slices.Concat(users, w.chores(loose))...)
		w.sched.Await(w.rng.IntN(pick(w, 10_000, 20_000, 60_000)), time.Minute)
		w.crash()
		stop()
		w.remount(false)
	}
	if err := w.repair(); err == nil || !small {
		w.mustBecomeWhole()
	} else {
		w.excuse(err, "repair")
	}
	w.mustEmpty()
}
