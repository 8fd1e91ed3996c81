package advice

import (
	"fmt"
	"maps"
	"slices"

	"crfs/cmd/crfs/internal/config"
	"crfs/cmd/crfs/internal/report"
)

// backups names no file, as a failure might: alerts repeat these texts.
func backups(p *pool) {
	for _, b := range p.Backups {
		add := func(holds bool, kind report.ProblemKind, text, advice, command string) {
			if holds {
				p.add(report.Problem{Kind: kind, Severity: report.Warning, Text: "The backup " + b.Name + " " + text, Advice: advice, Command: command})
			}
		}
		run, verify := p.change("backup run", b.Name), p.change("backup verify", b.Name)
		add(b.Failure != "", report.KindBackupFailed, "failed at its last try.", "It keeps what it has. Mend the cause, and run it again.", run)
		add(b.Stale, report.KindBackupStale, b.AgeText()+".", staleAdvice(b), run)
		add(b.Unreadable > 0, report.KindBackupIncomplete, fmt.Sprintf("lacks the changes of %s that the pool could not read.", report.Count(b.Unreadable, "file")),
			"Their older copies stay, and none of its runs is pruned. Fetch those files from it, or delete them.", p.command("backup list"))
		add(b.Faults > 0, report.KindBackupDamaged, fmt.Sprintf("had %s when it was last verified.", report.Count(b.Faults, "fault")),
			"A run copies those files anew that the pool still has; older runs stay damaged. Then verify it again, and think of replacing its disk.", verify)
		add(b.Degraded && b.Faults == 0, report.KindBackupDegraded, "lacked a disk or some shards when it was last used.", "Connect all its disks, and verify it.", verify)
		add(b.OldKey != 0, report.KindBackupOldKey, fmt.Sprintf("opens only with the secret of key %d, which the pool no longer has.", b.OldKey),
			"Keep that secret until the backup has been given the new one.", p.change("backup key", b.Name))
	}
}

func staleAdvice(b report.Backup) string {
	if b.State == report.BackupAway {
		return "Plug it in and mount it at " + list(b.Disks) + "."
	}
	return "Run it."
}

// strayBackupKeys tells of settings under a name that may be mistyped.
func strayBackupKeys(s report.Status, c *config.Config) (lines []string) {
	for _, name := range slices.Sorted(maps.Keys(c.Backups)) {
		if !slices.ContainsFunc(s.Backups, func(b report.Backup) bool { return config.BackupKey(b.Name) == name }) {
			lines = append(lines, fmt.Sprintf("the config has settings for backup.%s, and the pool has no such backup", name))
		}
	}
	return lines
}
