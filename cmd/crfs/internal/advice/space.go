package advice

import (
	"cmp"
	"fmt"

	"crfs/cmd/crfs/internal/config"
	"crfs/cmd/crfs/internal/report"
)

func unsaved(p *pool) {
	if p.Unplaced > 0 {
		p.add(report.Problem{
			Kind: report.KindUnsaved, Severity: report.Critical,
			Text:    fmt.Sprintf("Something else has filled the disks, and %s waits in memory. No change is saved until it has room.", report.Bytes(p.Unplaced)),
			Advice:  p.makeRoom(),
			Command: p.command("status"),
		})
	}
}

// oneWrite is what programs write at once. A pool that has less room refuses them.
const oneWrite = 1 << 20

// space says nothing of a pool that has too few disks for new data, as its free space means little.
func space(p *pool) {
	if p.refusesWrites() || p.Unplaced > 0 || p.State == report.Damaged && len(p.away()) > 0 {
		return
	}
	percent, bySnapshots := report.Percent(p.Used, p.Capacity), filledBySnapshots(p.Status, p.config)
	where := " To see what takes the space, run: " + p.command("usage")
	problem := report.Problem{
		Kind: report.KindNearlyFull, Severity: report.Warning,
		Text:   fmt.Sprintf("The pool is %d%% full, with %s left.", percent, report.Bytes(p.Free)),
		Advice: "Delete files, or add a disk." + where, Command: p.change("disk add", "NEW"),
	}
	// A rebalance needs every member, and waits for other work.
	spread := p.WorthRebalancing() && p.State == report.Healthy && len(p.Work) == 0 && (!bySnapshots || p.Stranded > p.Snapshots.HeldBytes)
	if spread {
		problem.Advice, problem.Command = fmt.Sprintf("Another %s can be used once the stripes are spread out.", report.Bytes(p.Stranded)), p.job("rebalance")
	} else if bySnapshots {
		problem.Advice, problem.Command = "Delete snapshots, or add a disk. A deleted snapshot takes with it the files that only it has, so first put back those that you miss: crfs snapshot restore needs no room for them."+where, p.command("snapshot list")
	}
	switch limit := p.config.Alert.FullPercent; {
	case p.Free == 0 || p.Free < oneWrite && percent >= 99:
		problem.Kind, problem.Severity, problem.Text = report.KindFull, report.Urgent, "The pool is full, and takes no new data."
	case bySnapshots || limit > 0 && percent >= limit:
	case spread:
		problem.Kind, problem.Severity, problem.Text = report.KindStranded, report.Info, "The disks are unevenly filled."
	default:
		return
	}
	if bySnapshots {
		problem.Text += " The " + snapshotsText(p.Status) + "."
	}
	p.add(problem)
}

// Warnings hold in any state of the pool. Deleting files is what an owner would try in vain on one that snapshots fill.
func Warnings(s report.Status, c *config.Config) []string {
	if !filledBySnapshots(s, c) {
		return nil
	}
	return []string{snapshotsText(s)}
}

func snapshotsText(s report.Status) string {
	return fmt.Sprintf("snapshots are filling the pool: they hold %s, and deleting a file frees nothing that a snapshot has", report.Bytes(s.Snapshots.HeldBytes))
}

func filledBySnapshots(s report.Status, c *config.Config) bool {
	return s.FilledBySnapshots(cmp.Or(c.Alert.FullPercent, config.Default().Alert.FullPercent))
}

func (p *pool) makeRoom() string {
	if len(p.config.Buckets()) > 0 {
		return "Raise the bucket's quota, or delete other files where the pool lies, and do not unmount."
	}
	return "Delete other files from the disks, and do not unmount."
}
