// Package advice says what is wrong with a pool, and what its owner can do about it. Its functions are pure:
// they see a status and the config, and go by states and causes, never by the wording of a message.
package advice

import (
	"slices"
	"strings"

	"crfs/cmd/crfs/internal/config"
	"crfs/cmd/crfs/internal/report"
	"crfs/internal/quote"
)

// rules each add the problems of one kind. Severity ranks them, and then this order does. A rule that
// knows why a disk is absent goes before absent, which takes only those that no other has named.
var rules = []func(*pool){
	unsaved, held, notMounted, late, changesMissing, olderTree, halfUncovered, hidden, damaged, noRedundancy, readOnly, paused,
	forked, forkedFast, unfit, relayed, waiting, offline, domainAbsent, absent, faulted, failing,
	shardsMissing, domainAtRisk, space, findings, backups, rebuilding,
}

// A pool is a status, and the problems that have been found in it so far.
type pool struct {
	report.Status
	config   *config.Config
	repaired bool // crfs repair has just done all that it can
	found    []report.Problem
}

// Assess returns s with its problems, worst first, and with the advice on the worst that has any.
func Assess(s report.Status, c *config.Config) report.Status {
	return assess(&pool{Status: s, config: c})
}

// AfterRepair is Assess, but does not send the owner back to the command that has just ended.
func AfterRepair(s report.Status, c *config.Config) report.Status {
	return assess(&pool{Status: s, config: c, repaired: true})
}

func assess(p *pool) report.Status {
	for _, rule := range rules {
		rule(p)
	}
	s := with(p.Status, p.found...)
	if s.Advice == "" && s.Next == "" && s.State == report.Healthy && s.MountPoint == "" && len(s.Work) == 0 {
		s.Next = p.command("mount", "--daemon", "MOUNTPOINT")
	}
	return s
}

func with(s report.Status, problems ...report.Problem) report.Status {
	slices.SortStableFunc(problems, func(a, b report.Problem) int { return b.Severity.Rank() - a.Severity.Rank() })
	s.Problems, s.Advice, s.Next = problems, "", ""
	if i := report.Lead(problems); i >= 0 {
		s.Advice, s.Next = problems[i].Advice, problems[i].Command
	}
	return s
}

func (p *pool) add(problem report.Problem) { p.found = append(p.found, problem) }

// grave is the severity of a problem whose cure may also be that of damaged files, and so goes before theirs.
func (p *pool) grave() report.Severity {
	if p.State == report.Damaged {
		return report.Critical
	}
	return report.Urgent
}

func (p *pool) pathsIn(state report.DiskState) []string {
	return p.Paths(func(d report.Disk) bool { return d.State == state })
}

func (p *pool) pathsFor(causes ...report.Cause) []string {
	return p.Paths(func(d report.Disk) bool { return slices.Contains(causes, d.Cause) })
}

// away lists the absent members, but for those whose path another member has taken.
func (p *pool) away() []string {
	taken := slices.Concat(p.pathsIn(report.DiskOnline), p.pathsIn(report.DiskRebuilding))
	return p.Paths(func(d report.Disk) bool {
		return d.State == report.DiskAbsent && d.ID != "" && !slices.Contains(taken, d.Path)
	})
}

// unexplained lists the absent members that are meant to stay, and that no problem names yet.
func (p *pool) unexplained() []string {
	away := p.away()
	return p.Paths(func(d report.Disk) bool {
		named := slices.ContainsFunc(p.found, func(problem report.Problem) bool { return slices.Contains(problem.Disks, d.Path) })
		return d.State == report.DiskAbsent && d.ID != "" && !d.Leaving && !named && slices.Contains(away, d.Path)
	})
}

func list(paths []string) string { return strings.Join(quote.Words(paths), ", ") }

// are makes paths the subject of a sentence.
func are(paths []string) string {
	if len(paths) == 1 {
		return list(paths) + " is"
	}
	return list(paths) + " are"
}
