package sim

import (
	"context"
	"errors"
	"flag"
	"maps"
	"slices"
	"strings"
	"syscall"
	"time"

	"crfs/blockstore"
	"crfs/fs"
	"crfs/internal/disk/simdisk"
	"crfs/repaird"
)

var fastFlag = flag.Bool("fast", false, "give every world fast members (default: one more world for each 14 has them)")

const (
	restPhase   = "coming to rest"
	settlePhase = "leaving the fast disks"
	quietPhase  = "quiet work"
)

var errAsked = errors.New("the owner has asked for it")

// newResting has a pool with fast members rest and settle. What is done to those is in ssd_test.go, and their loss in stranded_test.go.
func newResting(w *world) feature {
	if !w.fast {
		return feature{}
	}
	return feature{
		steps: []step{
			{restPhase, 8, (*world).comeToRest}, {restPhase, 4, healAndRest}, {restPhase, 6, eventfulRest}, {restPhase, 6, eventfulRest},
			{settlePhase, 3, settleInSteps}, {settlePhase, 2, settleInSteps}, {settlePhase, 1, settleByCommand}, {"background repair", 4, waitForSettling},
			{quietPhase, 6, workQuietly}, {"filling the fast disks", 3, writeUntilItSettles}, {"reshaping", 2, changeFastDisks},
			{"fault", 3, harmFast}, {"fault", 3, harmFast}, {"fault", 3, harmCache}, {"fault", 2, crowdFast},
		},
		daemonOptions: func(o *repaird.Options) { o.SettleAfter = 2 * w.seconds() },
		mounted: func() {
			if w.store != nil && w.oneIn(2) {
				w.comeToRest()
			}
		},
	}
}

// unsettled reports that the hard disks may lack something.
func (w *world) unsettled() bool {
	return w.fast && (w.store.Resting() || w.store.Status().Rest.Stripes > 0)
}

// asleep reports a pool that rests, and has no reason to settle.
func (w *world) asleep() bool {
	if !w.fast || w.store == nil || w.down {
		return false
	}
	rest := w.store.Status().Rest
	return rest.Resting && rest.Settling == nil
}

// crashWithin sometimes has the host crash within so many writes to each member.
func (w *world) crashWithin(calls int) {
	if w.crashes < w.quota && w.oneIn(5) {
		w.fuse = &fuse{calls: w.rng.IntN(calls * len(w.config.members()))}
	}
}

// comeToRest does not wait for the daemon to choose the moment. The pool may refuse.
func (w *world) comeToRest() {
	w.enter(restPhase)
	if w.unsettled() && !w.asleep() {
		w.settleAll()
	}
	if w.down || w.unsettled() || len(w.config.fast) == 0 {
		return
	}
	if err := w.store.Reconcile(context.Background(), false); err != nil || w.down {
		return
	}
	w.crashWithin(8)
	w.restNow()
	// Else most rests would end with nothing to settle.
	for _, do := range []func(){w.createFile, w.changeFiles, w.write, pick(w, []func(){w.sync, w.seal})} {
		if w.asleep() && !w.oneIn(4) {
			do()
		}
	}
}

func (w *world) restNow() {
	was, before := w.undisturbed, w.current
	w.undisturbed = true
	err := w.store.Rest(context.Background(), time.Unix(1, 0))
	switch w.undisturbed = was; {
	case w.down:
	case err != nil:
		w.note("rest: refused", err.Error())
	case !w.store.Resting():
		w.failf("the pool has come to rest, and does not rest")
	default:
		w.note("rest: begun")
		w.history, w.earlier = []tree{before}, nil
	}
}

func (w *world) seal() { w.excuse(w.store.Seal()) }

func healAndRest(w *world) {
	if !w.unharmed() {
		w.heal()
	}
	if !w.down {
		w.comeToRest()
	}
}

// eventfulRest packs into one rest what the usual mix would spread over many.
func eventfulRest(w *world) {
	if healAndRest(w); w.oneIn(2) {
		w.fuse = nil
	}
	steps := []step{
		{"file operations", 0, (*world).changeFiles}, {"file operations", 0, (*world).changeFiles}, {"commit", 0, (*world).sync}, {"commit", 0, (*world).seal},
		{"tidying", 0, (*world).tidy}, {"checkpoint", 0, (*world).checkpoint}, {"fault", 0, harmFast}, {"filling the fast disks", 0, writeUntilItSettles},
		{quietPhase, 0, workQuietly}, {"fault", 0, harmCache}, {settlePhase, 0, settleInSteps}, pick(w, w.steps), pick(w, w.steps),
	}
	if w.tight {
		steps = append(steps, step{"filling", 0, fillWithData}, step{"churning", 0, churn})
		steps = append(steps, slices.Repeat([]step{{"filling", 0, fillAndSettle}}, 4)...)
	}
	for i := 0; i < 8 && !w.down && w.store != nil && w.unsettled(); i++ {
		s := pick(w, steps)
		w.enter(s.phase)
		w.watchSleep(s)
	}
}

// settleSome takes a step of settling. What write has accepted must settle, unless hard disks are weak or all fast ones are.
func (w *world) settleSome() (more bool) {
	if w.down || !w.unsettled() {
		return false
	}
	more, err := w.fs.Settle(context.Background(), errAsked)
	switch {
	case w.down:
		return false
	case len(w.weak) > 0 && (errors.Is(err, blockstore.ErrTooFew) || errors.Is(err, blockstore.ErrNoSpace)):
		w.note("settle: held up", err.Error())
	case err != nil:
		w.excuse(err)
	case !more:
		w.checkSettled("settling")
		w.note("settle: finished")
		w.acknowledge()
	}
	return more && err == nil
}

func (w *world) settleAll() {
	for steps := 0; w.settleSome(); steps++ {
		if steps > maxCalls {
			w.failf("settling does not end")
		}
	}
}

func (w *world) checkSettled(after string) {
	if w.unsettled() {
		w.failf("after %s the pool stands so: %+v", after, w.store.Status().Rest)
	}
}

// settleInSteps changes files between the steps, and may leave the last ones to others.
func settleInSteps(w *world) {
	w.crashWithin(40)
	for w.settleSome() {
		if w.oneIn(12) {
			w.note("settle: left half done")
			return
		}
		if w.oneIn(2) {
			w.count("files changed during: " + settlePhase)
			pick(w, []func(){w.changeFiles, w.changeFiles, w.sync, w.tidy, w.checkpoint, func() { harmFast(w) }})()
		}
	}
}

// waitForSettling gives the daemon the time that a change may stay on the fast disks.
func waitForSettling(w *world) {
	for i := 0; i < 12 && w.asleep(); i++ {
		w.stepDaemon()
	}
	if !w.down {
		w.runDaemon()
	}
}

func settleByCommand(w *world) {
	was := w.undisturbed
	w.undisturbed = true
	_, err := w.daemon.Settle(context.Background(), false)
	if w.undisturbed = was; w.conformed(err) {
		w.checkSettled("crfs settle")
		w.count("settle: by the command")
	}
}

// writeUntilItSettles fills fast disks that are crowded, or hard ones that are small.
func writeUntilItSettles(w *world) {
	if w.asleep() && w.oneIn(2) {
		crowdFast(w)
		w.tidy()
	}
	for i := 0; i < 20 && w.asleep(); i++ {
		if w.createFile(); !w.down {
			w.write()
		}
		if !w.down && w.oneIn(2) {
			w.seal()
		}
		if !w.down && !w.asleep() && w.unharmed() {
			w.note("settle: for want of room")
		}
	}
}

// fillAndSettle writes as much live data as a pool that rests will take.
func fillAndSettle(w *world) {
	for i := 0; i < 2*maxFiles && w.asleep(); i++ {
		w.createFile()
		files := w.current.ofType(syscall.S_IFREG)
		if small := slices.IndexFunc(files, func(id fs.Inode) bool { return len(w.current[id].data) < maxFileSize }); small >= 0 && !w.down {
			w.writeAt(files[small], 0, maxFileSize)
		}
	}
	w.settleAll()
}

func (w *world) countCall(c simdisk.Call) {
	if !isFast(c.Path) {
		w.hardCalls[c.Op]++
	} else if c.Op == simdisk.OpRead && strings.HasPrefix(c.Name, "cache/") && w.phase != "recovery" {
		w.count("cache: read")
	}
}

// sleepyPhases change nothing on the hard disks of a pool that rests.
var sleepyPhases = []string{"file operations", "read", "commit", "tidying", "checkpoint", "churning", "moving files", "taking a snapshot", "deleting a snapshot", "reading a snapshot"}

// watchSleep takes a step.
func (w *world) watchSleep(s step) {
	asleep := w.asleep() && w.unharmed()
	clear(w.hardCalls)
	if s.do(w); !asleep {
		return
	}
	if w.count("rest: steps taken"); s.phase == "filling" && !w.down && !w.asleep() {
		w.count("settle: as the hard disks fill")
	}
	if slices.Contains(sleepyPhases, s.phase) && w.asleep() && slices.ContainsFunc(slices.Collect(maps.Keys(w.hardCalls)), changes) {
		w.failf("%s while the pool rests makes these calls on the hard disks: %v", s.phase, w.hardCalls)
	}
}

// workQuietly requires that small changes, status and reading files again do not so much as read a hard disk.
func workQuietly(w *world) {
	work := []func(){w.createFile, w.write, w.write, w.sync, w.remove, w.truncate, w.rename, w.tidy, func() { w.daemon.Snapshot() }}
	if w.snapshots != nil {
		work = append(work, w.snapshots.take, w.snapshots.deleteOne)
	}
	for i := w.scaled(4); i >= 0; i-- {
		w.quietly("a change", pick(w, work))
	}
	if w.warmCache(); !w.cacheHarmed && len(w.filled) == 0 {
		w.quietly("reading files again", w.readAll)
	}
}

// warmCache reads all files, and has the pool forget what it keeps of them in memory.
func (w *world) warmCache() {
	for _, do := range []func(){w.seal, w.tidy, w.tidy, w.readAll, w.tidy, w.seal} {
		if w.asleep() && w.unharmed() {
			do()
		}
	}
}

func (w *world) readAll() {
	was := w.undisturbed
	w.undisturbed = true
	defer func() { w.undisturbed = was }()
	for _, id := range w.current.ofType(syscall.S_IFREG) {
		var n node
		if w.observeData(w.fs, id, &n, len(w.current[id].data), false); !w.down && !n.sameData(w.current[id].data) {
			w.failf("inode %d has wrong bytes", id)
		}
	}
}

func (w *world) quietly(what string, do func()) {
	if !w.asleep() || !w.unharmed() {
		return
	}
	clear(w.hardCalls)
	do()
	delete(w.hardCalls, simdisk.OpProbe) // the kernel answers that from memory
	delete(w.hardCalls, simdisk.OpClose)
	if !w.asleep() {
		return
	}
	if w.count("quiet: " + what); len(w.hardCalls) > 0 {
		w.failf("%s while the pool rests makes these calls on the hard disks: %v", what, w.hardCalls)
	}
}
