package repaird

import (
	"context"
	"fmt"

	"crfs/blockstore"
	"crfs/repaird/internal/view"
)

// SetEnclosure names the enclosure of the member with this path or id, or with "" says that it is in none. In a pool
// that is to survive the loss of a domain, it returns once no stripe has too many shards in one.
func (d *Daemon) SetEnclosure(ctx context.Context, name, enclosure string) (Report, error) {
	defer d.settler.policy.Hold()()
	var j *job
	err := d.begin(func() error {
		err := d.house(name, enclosure)
		if err == nil && d.view().Layout.Bunched() > 0 {
			j = d.converter.retryAll()
		}
		return err
	})
	if j == nil {
		return Report{}, err
	}
	return d.await(ctx, j, d.converter.step)
}

func (d *Daemon) house(name, enclosure string) error {
	if err := d.starter.start(false); err != nil {
		return err
	}
	v := d.view()
	m, err := v.Named(name, "")
	if err != nil || m.Enclosure == enclosure {
		return err
	}
	if err := canHouse(v, m, enclosure); err != nil {
		return err
	}
	return d.store.SetEnclosure(m.Member, enclosure)
}

func canHouse(v *view.View, m blockstore.Disk, enclosure string) error {
	if err := v.CanHouse(m, enclosure); err != nil {
		return fmt.Errorf("cannot set the domain of %q: %w", m.Path, err)
	}
	return nil
}
