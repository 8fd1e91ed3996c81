package repaird

import (
	"fmt"
	"slices"

	"crfs/blockstore"
	"crfs/internal/alert"
	"crfs/internal/quote"
	"crfs/repaird/internal/health"
	"crfs/repaird/internal/view"
	"crfs/repaird/internal/words"
)

// rebuildAlerts sends one pair of events for a rebuild, however often the work
// between them is interrupted. The turn guards it.
type rebuildAlerts struct {
	sender  health.Sender
	members []blockstore.MemberID // whose rebuild has been reported as started, and not as finished
}

func (a *rebuildAlerts) started(v *view.View, disks string, bytes int64) {
	first := len(a.members) == 0
	for _, m := range v.Disks {
		if v.Layout.Member(m.Member).Gone() && v.Layout.CanMoveFrom(m.Member) && !slices.Contains(a.members, m.Member) {
			a.members = append(a.members, m.Member)
		}
	}
	if first && len(a.members) > 0 {
		a.sender.Send(health.Event(alert.RebuildStarted, "", "The rebuild of %s has started, with %s to write.", disks, words.Size(bytes)))
	}
}

func (a *rebuildAlerts) finished(v *view.View, r Report) {
	if len(a.members) == 0 || v.ReadOnly != nil || v.Layout.RebuildPending(a.members) {
		return
	}
	a.members = nil
	text := fmt.Sprintf("The rebuild has finished: %s written and %s read, where plain decoding reads %s.",
		words.Size(r.Written), words.Size(r.Read), words.Size(r.Decoding))
	if r.Network > 0 {
		text = fmt.Sprintf("The rebuild has finished: %s written, for which %s passed between hosts.", words.Size(r.Written), words.Size(r.Network))
	}
	// Events are logged and kept on the host, where no name from an encrypted pool may show.
	if r.Unrecoverable > 0 && v.Cipher != "" {
		text += fmt.Sprintf(" %s could not be repaired, in %s, which crfs status names.",
			words.Plural(r.Unrecoverable, "stripe"), words.Plural(r.FileCount, "file"))
	} else if r.Unrecoverable > 0 {
		text += fmt.Sprintf(" %s could not be repaired, in %s: %s",
			words.Plural(r.Unrecoverable, "stripe"), words.Plural(r.FileCount, "file"), quote.Line(r.Files[:min(len(r.Files), 5)]...))
	}
	a.sender.Send(health.Event(alert.RebuildFinished, "", "%s", text))
}
