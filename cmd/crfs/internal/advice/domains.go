package advice

import (
	"fmt"
	"slices"

	"crfs/cmd/crfs/internal/report"
)

// domainAbsent goes before the problems of single disks, as one cable is likelier than several deaths.
func domainAbsent(p *pool) {
	for _, d := range p.Domains {
		unexplained := p.unexplained()
		if len(d.Disks) < 2 || slices.ContainsFunc(d.Disks, func(path string) bool { return !slices.Contains(unexplained, path) }) {
			continue
		}
		name := "the " + d.Kind + " " + d.Name
		p.add(report.Problem{
			Kind: report.KindDomainAbsent, Severity: p.grave(),
			Text: fmt.Sprintf("All %d disks of %s are absent.", len(d.Disks), name), Advice: "Check its power and its cable before you replace any of them.",
		})
	}
}

// domainAtRisk is for a pool that is to survive the loss of a domain, and would not with all its disks there.
func domainAtRisk(p *pool) {
	problem := report.Problem{Kind: report.KindDomainAtRisk, Severity: report.Warning}
	switch {
	case !p.SurviveDomain || p.State == report.Damaged:
		return
	case p.DomainRisk != "":
		problem.Text = "The pool is to survive the loss of a domain, and would not: " + p.DomainRisk + "."
		problem.Advice = "Add or move disks, or correct their domains with crfs disk set."
		if p.HostNamedTwice {
			problem.Advice = "Correct that under disks in the config, and mount again."
		}
	case p.Stripes.Bunched > 0:
		problem.Text = "Too many shards lie in one domain for " + report.Count(p.Stripes.Bunched, "stripe") + "."
		problem.Advice, problem.Command = "Until they are rewritten, its loss takes files with it.", p.job("convert")
	case p.DomainRedundancy == 0 && p.State == report.Healthy:
		problem.Text = "The pool is to survive the loss of a domain, and might not start without one."
		problem.Advice = "With half of its disks that takes the receipt beside the index, on a filesystem that keeps birth times. A further disk in no domain does as well."
	default:
		return
	}
	p.add(problem)
}
