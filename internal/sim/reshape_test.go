package sim

import (
	"context"
	"errors"
)

// maxDisks keeps a world that only grows quick.
const maxDisks = 9

// reshape gives one of the owner's commands. Half of the time it only starts it,
// so that the daemon carries it on among the other steps. A command may refuse.
func (w *world) reshape() {
	ctx, cancel := context.WithCancel(context.Background())
	defer cancel()
	if w.oneIn(2) {
		cancel()
	}
	w.reshaping = true
	command, err := w.command(ctx)
	switch {
	case w.down || command == "":
		return
	case err == nil:
		w.note("reshape: " + command)
	case errors.Is(err, context.Canceled):
		w.note("reshape: left to the daemon")
	default:
		w.note("reshape: refused", err.Error())
	}
	w.checkRedundancy()
}

func (w *world) command(ctx context.Context) (name string, err error) {
	old := pick(w, w.config.disks)
	switch w.rng.IntN(5) {
	case 0:
		if len(w.config.disks) >= maxDisks {
			return "", nil
		}
		path := w.newDisk()
		w.begin("add", path)
		return "add", w.daemon.AddDisk(ctx, path)
	case 1:
		w.begin("remove", old)
		_, err = w.daemon.RemoveDisk(ctx, old)
		return "remove", err
	case 2:
		path := w.newDisk()
		w.begin("replace", old+" by "+path)
		_, err = w.daemon.ReplaceDisk(ctx, old, path)
		return "replace", err
	case 3:
		w.begin("rebalance", "")
		_, err = w.daemon.Rebalance(ctx)
		return "rebalance", err
	}
	code := pick(w, codes)
	if code.N > len(w.config.disks) || code.Tolerance() < len(w.weak) {
		return "", nil
	}
	w.tolerance, w.narrowest = min(w.tolerance, code.Tolerance()), min(w.narrowest, code.N)
	w.begin("convert", code.String())
	_, err = w.daemon.Convert(ctx, code)
	return "convert", err
}

func (w *world) begin(command, detail string) {
	w.enter(command)
	w.logf("  %s", detail)
}
