package advice

import (
	"fmt"

	"crfs/cmd/crfs/internal/report"
)

// changesMissing is for a pool that was resting, and whose fast members are not there to say what they hold.
func changesMissing(p *pool) {
	if p.Fast == nil || p.Fast.Missing == "" {
		return
	}
	paths := p.Paths(func(d report.Disk) bool { return d.Fast && d.ID != "" && d.State != report.DiskOnline })
	problem := report.Problem{
		Kind: report.KindUnsettled, Severity: report.Critical, Disks: paths, Command: p.command("settle", "--force"),
		Text:   fmt.Sprintf("Changes since %s are missing, or may be: only the fast disks held them.", report.Clock(p.Fast.Settled)),
		Advice: "Reconnect the fast disks, and mount again. Only if they are gone for good, go on without those changes.",
	}
	if len(paths) == 0 {
		problem.Advice = "The fast disks are here, but have lost some of those changes. Go on with what is left."
	}
	if len(p.pathsIn(report.DiskNewer)) > 0 {
		problem.Severity = report.Urgent // the one that came late goes first
	}
	if p.MountedReadOnly {
		problem.Command = p.unmounted(problem.Command)
	}
	p.add(problem)
}

// forkedFast is for a fast member that has turned up after the pool went on without it.
func forkedFast(p *pool) {
	if paths := p.Paths(func(d report.Disk) bool { return d.State == report.DiskForked && d.Fast }); len(paths) > 0 {
		p.add(report.Problem{
			Kind: report.KindForked, Severity: p.missed(), Disks: paths, Command: p.unmounted(p.command("extract", "--unsettled", "DEST")),
			Text:   fmt.Sprintf("The pool has gone on without the changes on the fast disk %s, and never merges them.", list(paths)),
			Advice: "Save what you need from there before the pool frees the older data that it builds on. Then empty the directory, and it is taken again.",
		})
	}
}
