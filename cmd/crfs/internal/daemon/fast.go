package daemon

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"crfs/blockstore"
	"crfs/cmd/crfs/internal/control"
	"crfs/cmd/crfs/internal/report"
	"crfs/internal/disk"
	"crfs/repaird"
)

// stayAwake is how long a pool does not rest after a request that others are likely to follow.
const stayAwake = time.Minute

var errClosing = errors.New("the pool is being closed")

// showSettled has a pool without its fast members show the hard disks' tree, which is whole. The host's index
// may have a newer one, some of which still reads; so that is left as it is, for crfs extract --unsettled. Failing
// such an index, that gets the tree of the fast members that the pool has gone on without.
func (p *Pool) showSettled(opts blockstore.Options) (err error) {
	switch rest := p.store.Status().Rest; {
	case p.opts.Unsettled && !rest.Ahead:
		opts.Unsettled = true
	case !rest.Ahead || rest.Salvages || p.opts.MountPoint == "" && !p.opts.Settled || p.opts.Force && !p.opts.ReadOnly:
		return nil
	}
	if err := p.store.Close(); err != nil {
		return err
	}
	opts.Wait, opts.ReceiptDir = 0, p.IndexDir
	p.store, p.scratch, err = openOnScratch(opts, "")
	return err
}

func (p *Pool) settle(ctx context.Context, req control.Request) (*report.Outcome, error) {
	outcome, err := outcomeOf(p.repair.Settle(ctx, req.Force))
	if err != nil {
		return outcome, err
	}
	p.repair.AwaitRest(ctx)
	return outcome, nil
}

// settleLast leaves the hard disks with everything, so that the pool opens without its fast members.
func (p *Pool) settleLast() (err error) {
	status := p.store.Status()
	if !status.Rest.Resting && status.Rest.Stripes == 0 || status.ReadOnly != nil && !status.Rest.Unled {
		return nil
	}
	for more := true; more && err == nil; {
		more, err = p.Files.Settle(context.Background(), errClosing)
	}
	if err == nil || !p.store.Resting() && errors.Is(err, blockstore.ErrUnreadable) { // status tells of damage
		return nil
	}
	return fmt.Errorf("the pool is closed, but its last changes are on the fast disks alone; keep those connected: %w", err)
}

func addFast(s *report.Status, store blockstore.Status, repair repaird.Snapshot) {
	rest := store.Rest
	if len(store.Layout.Fast) == 0 {
		return
	}
	s.Resting, s.Unsettled, s.UnsettledSince = rest.Resting && rest.Settling == nil && store.ReadOnly == nil, rest.Unsettled, rest.Changed
	s.Fast = &report.Fast{Copies: repair.Copies, SettleAfter: int64(repair.SettleAfter / time.Second), Settled: rest.Since}
	if rest.Stranded != nil {
		s.Fast.Missing = strings.TrimPrefix(rest.Stranded.Error(), blockstore.ErrReadOnly.Error()+": ")
	}
	if rest.Settling != nil {
		s.Fast.WhyAwake = "the pool is settling, as " + rest.Settling.Error()
	} else if repair.Restless != nil && !s.Resting && s.MountPoint != "" {
		s.Fast.WhyAwake = repair.Restless.Error()
	}
}

// fastWarnings says what a change of the disks means for the changes that only fast members hold.
func (p *Pool) fastWarnings(op control.Op, req control.Request) []string {
	var staying []disk.Info
	concerned := op == control.AddFast
	for _, d := range p.store.Status().Disks {
		switch {
		case !d.Fast || d.Leaving:
		case req.Old != "" && (d.Path == p.memberNamed(req.Old) || d.ID == req.Old):
			concerned = true
		default:
			staying = append(staying, d.Info)
		}
	}
	if !concerned || req.MoreFast && len(staying) == 0 {
		return nil
	}
	if req.New != "" {
		staying = append(staying, p.store.Inspect(req.New).Info)
	}
	if disk.Apart(staying) != 1 {
		return nil
	}
	return []string{report.OneFastDisk(len(staying), cmp.Or(p.config.Load().Fast.SettleAfter, repaird.SettleAloneAfter))}
}

func hardDisks(disks []blockstore.Disk) []blockstore.Disk {
	return slices.DeleteFunc(slices.Clone(disks), func(d blockstore.Disk) bool { return d.Fast })
}
