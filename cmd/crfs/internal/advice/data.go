package advice

import (
	"fmt"
	"regexp"
	"slices"

	"crfs/cmd/crfs/internal/report"
)

func damaged(p *pool) {
	if p.State != report.Damaged {
		return
	}
	problem := report.Problem{
		Kind: report.KindDamaged, Severity: report.Critical, Text: "Some data cannot be read.",
		Advice:  "Restore the damaged files from a backup, or delete them. What is left of them can be saved first.",
		Command: p.command("extract", "DEST"),
	}
	if p.DamagedCount > 0 {
		problem.Text = report.Count(p.DamagedCount, "file") + " cannot be read in full."
	}
	folder, name, inSnapshots := onlyInSnapshots(p.DamagedFiles)
	if away := p.away(); len(away) > 0 {
		problem.Advice = fmt.Sprintf("Bring back %s, which may make these files readable again. Failing that, save the rest.", list(away))
	} else if inSnapshots && p.DamagedCount <= int64(len(p.DamagedFiles)) && !p.refusesWrites() {
		problem.Advice = "Only snapshots hold the damaged files. Save what is left of each, and then delete it: " + p.change("snapshot delete", name)
		problem.Command = p.command("extract", "DEST", folder)
	}
	p.add(problem)
}

var inSnapshot = regexp.MustCompile(`^/(\.crfs_*/snapshots/([^/]+))/`)

// onlyInSnapshots returns the snapshot of the first path, unless any path is a live file's.
func onlyInSnapshots(paths []string) (folder, name string, ok bool) {
	if len(paths) == 0 || slices.ContainsFunc(paths, func(path string) bool { return !inSnapshot.MatchString(path) }) {
		return "", "", false
	}
	match := inSnapshot.FindStringSubmatch(paths[0])
	return match[1], match[2], true
}

// noRedundancy leaves the advice to the problems that are its cause. A pool of one disk was made so, and its headline tells.
func noRedundancy(p *pool) {
	problem := report.Problem{Kind: report.KindNoRedundancy, Severity: report.Critical, Text: "No redundancy is left: one more failure loses data."}
	if p.NoParity {
		problem.Text, problem.Advice = "The pool has several disks and no parity, so the failure of any loses data.", "Give it parity."
		problem.Command = p.job("convert", "--tolerate", "1")
	}
	if p.Redundancy <= 0 && p.State != report.Damaged && (!p.NoParity || p.Members() > 1) {
		p.add(problem)
	}
}

func readOnly(p *pool) {
	problem := report.Problem{Kind: report.KindReadOnly, Severity: report.Info, Text: "The pool is mounted read-only, so nothing is rebuilt or healed."}
	if p.refusesWrites() {
		problem.Severity, problem.Text = report.Urgent, "Writes are refused: "+p.ReadOnly+"."
	}
	if p.ReadOnly != "" {
		p.add(problem)
	}
}

func paused(p *pool) {
	problem := report.Problem{
		Kind: report.KindPaused, Severity: report.Warning, Text: "Background work is paused.",
		Advice: "Nothing is rebuilt or scrubbed until it resumes.", Command: p.command("resume"),
	}
	if p.State != report.Healthy && p.ReadOnly == "" {
		problem.Severity = report.Urgent
	}
	if p.Paused {
		p.add(problem)
	}
}

// shardsMissing is for a degraded pool in which no disk is to blame.
func shardsMissing(p *pool) {
	blamed := slices.ContainsFunc(p.found, func(problem report.Problem) bool {
		return len(problem.Disks) > 0 && problem.Kind != report.KindFailing || problem.Kind == report.KindUnsaved
	})
	if p.State != report.Degraded || blamed {
		return
	}
	problem := report.Problem{
		Kind: report.KindShardsMissing, Severity: report.Urgent, Text: "Some stripes lack a shard.",
		Advice: "Rebuild them.", Command: p.job("repair"),
	}
	stopped := slices.ContainsFunc(p.Findings, func(f report.Problem) bool { return f.Kind == report.KindStopped })
	if p.repaired || stopped && p.Free == 0 {
		problem.Text = "Some stripes still lack a shard, as no disk has room for it."
		problem.Advice, problem.Command = "Delete files, or add a disk.", p.change("disk add", "NEW")
	} else if p.worksAlone() && !stopped {
		problem.Severity = report.Warning
		problem.Advice = "The pool rebuilds them by itself if it can. This command does so at once, or says what is in the way."
	}
	p.add(problem)
}

func rebuilding(p *pool) {
	if p.State == report.Rebuilding && !p.Paused {
		p.add(report.Problem{
			Kind: report.KindRebuilding, Severity: report.Info,
			Text: "Redundancy is being restored, and the files stay in use.", Advice: "Keep the disks connected.",
		})
	}
}

func findings(p *pool) { p.found = append(p.found, p.Findings...) }
