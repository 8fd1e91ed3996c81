package daemon

import (
	"fmt"
	"slices"

	"crfs/blockstore"
	"crfs/cmd/crfs/internal/control"
	"crfs/cmd/crfs/internal/report"
	"crfs/cmd/crfs/internal/setup"
	"crfs/cmd/crfs/internal/vet"
	"crfs/internal/location"
	"crfs/internal/placement"
)

func addDomains(s *report.Status, store blockstore.Status) {
	seats := store.Layout.Seats()
	s.SurviveDomain, s.DomainRedundancy, s.Stripes.Bunched = store.Rule.SurviveDomain, store.DomainMargin, store.Layout.Bunched()
	if why := store.Rule.Unsurvivable(seats); why != nil {
		s.DomainRisk = why.Error()
	}
	if why := vet.Members(store.Disks).OneNameEach(); why != nil {
		s.DomainRisk, s.DomainRedundancy, s.HostNamedTwice = why.Error(), 0, true
	}
	for _, domain := range placement.Divide(seats) {
		row := report.Domain{Name: domain.Name, Kind: "enclosure"}
		if domain.Host {
			row.Kind = "host"
		}
		for _, d := range store.Disks {
			if !domain.Has(d.Member) {
				continue
			}
			row.Disks = append(row.Disks, d.Path)
			if d.State == blockstore.Online {
				row.Online++
			}
			if i := slices.IndexFunc(s.Disks, func(r report.Disk) bool { return r.ID == d.ID }); i >= 0 {
				s.Disks[i].Domain, s.Disks[i].Enclosure = domain.Name, d.Enclosure
			}
		}
		s.Domains = append(s.Domains, row)
	}
}

// exposure says why a change would keep a pool from starting without some domain, if it is to and does now.
func (p *Pool) exposure(op control.Op, req control.Request) error {
	store := p.store.Status()
	if !store.Rule.SurviveDomain || !op.Reshapes() || store.Rule.Unsurvivable(store.Layout.Seats()) != nil {
		return nil
	}
	change, err := p.changeFor(op, req)
	if err != nil {
		return nil // the change gives its own refusal
	}
	after, _ := p.repair.Forecast(change) // likewise
	return after.Exposure
}

func (p *Pool) checkDomains(op control.Op, req control.Request) error {
	if req.Force {
		return nil
	}
	if why := p.members().OneNameEach(); why != nil && req.Code.SurviveDomain == setup.On {
		return fmt.Errorf("%w in the config, and mount again", why)
	}
	if why := p.exposure(op, req); why != nil {
		return fmt.Errorf("the pool is to survive the loss of a domain, and would no longer: %w; use --force to go ahead all the same", why)
	}
	return nil
}

// domainWarnings says what a change that passes means for the pool's domains.
func (p *Pool) domainWarnings(op control.Op, req control.Request) (warnings []string) {
	if !p.store.HasDomains() && (req.Enclosure != "" || req.Code.SurviveDomain == setup.On) {
		warnings = append(warnings, "this turns on the feature domains, after which earlier releases of crfs refuse the pool")
	}
	if why := p.exposure(op, req); why != nil {
		warnings = append(warnings, "the pool will no longer survive the loss of every domain: "+why.Error())
	}
	store := p.store.Status()
	if req.New == "" || !slices.ContainsFunc(placement.Divide(store.Layout.Seats()), func(d placement.Domain) bool { return !d.Host }) {
		return warnings
	}
	var home placement.Home
	if old, err := p.member(req.Old); req.Old != "" && err == nil {
		home = store.Layout.Member(old.Member).Heir(location.HostOf(req.New))
	} else if i := slices.IndexFunc(store.Disks, func(d blockstore.Disk) bool { return d.Path == req.New }); i >= 0 {
		home = store.Layout.Member(store.Disks[i].Member).Home
	}
	set := report.Command("crfs", "disk", "set", "-c", p.config.Load().Path, req.New, "--domain", "NAME")
	if home.Enclosure != "" {
		return append(warnings, fmt.Sprintf("the new disk is taken to be in the enclosure %s, like the old one; if it is not, run: %s", home.Enclosure, set))
	}
	return append(warnings, "the new disk is taken to be in no enclosure; if it is in one, run: "+set)
}
