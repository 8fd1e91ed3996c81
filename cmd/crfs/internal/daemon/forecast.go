package daemon

import (
	"fmt"
	"slices"

	"crfs/blockstore"
	"crfs/cmd/crfs/internal/control"
	"crfs/cmd/crfs/internal/report"
	"crfs/internal/placement"
	"crfs/repaird"
)

// forecast says what the change op would do with the arguments in req, and changes nothing.
func (p *Pool) forecast(op control.Op, req control.Request) (*report.Forecast, error) {
	if !op.Reshapes() {
		return nil, fmt.Errorf("there is no dry run of %q", op)
	}
	if err := p.checkChange(op, req); err != nil {
		return nil, err
	}
	if req.Force && req.New != "" {
		defer p.host.force(req.New)()
	}
	change, err := p.changeFor(op, req)
	if err != nil {
		return nil, err
	}
	after, err := p.repair.Forecast(change)
	if err != nil {
		return nil, err
	}
	now := p.Status()
	return &report.Forecast{
		Before: report.Shape{Code: now.Code, AutoWidth: now.AutoWidth, Tolerance: ownTolerance(p.store.Status()), Capacity: now.Capacity, Stranded: now.Stranded, SurviveDomain: now.SurviveDomain && now.DomainRisk == ""},
		After: report.Shape{
			Code: after.Rule.Code.String(), AutoWidth: after.Rule.Auto, Tolerance: after.Tolerance, Capacity: after.Capacity, Stranded: after.Stranded,
			SurviveDomain: after.Rule.SurviveDomain && after.Exposure == nil,
		},
		Used: now.Used, Move: after.Move, AutoCapacity: after.AutoCapacity,
	}, nil
}

func (p *Pool) changeFor(op control.Op, req control.Request) (repaird.Change, error) {
	change := repaird.Change{New: req.New, Fast: op == control.AddFast}
	if req.Old != "" {
		change.Old = p.memberNamed(req.Old)
	}
	if op == control.SetDisk {
		change.Enclosure = &req.Enclosure
	}
	if op != control.Convert {
		return change, nil
	}
	rule, err := p.ruleAfter(req)
	change.Rule = &rule
	return change, err
}

// ownTolerance is that of the weakest stripe outside the folders that have their own.
func ownTolerance(store blockstore.Status) int {
	store.Groups = slices.DeleteFunc(slices.Clone(store.Groups), func(g blockstore.Group) bool { return g.Tolerance != 0 })
	return tolerance(store)
}

// ruleAfter returns the rule that a convert request asks for.
func (p *Pool) ruleAfter(req control.Request) (placement.Rule, error) {
	now := p.store.Status()
	return req.Code.Change(now.Rule, now.Layout.Seats())
}
