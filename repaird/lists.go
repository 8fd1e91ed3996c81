package repaird

import (
	"fmt"
	"slices"
)

// listOf returns the list that has path, or nil. The caller holds mu.
func (d *Daemon) listOf(path string) *[]string {
	for _, list := range []*[]string{&d.disks, &d.spares} {
		if slices.Contains(*list, path) {
			return list
		}
	}
	return nil
}

func (d *Daemon) isListed(path string) (listed bool) {
	d.locked(func() { listed = d.listOf(path) != nil })
	return listed
}

// relist moves path to one of the daemon's lists, or with nil off both, and saves the config. The caller has the turn.
func (d *Daemon) relist(path string, to *[]string) error {
	if d.listOf(path) == to {
		return nil
	}
	edit := func(list *[]string) []string {
		edited := slices.DeleteFunc(slices.Clone(*list), func(p string) bool { return p == path })
		if list == to {
			edited = append(edited, path)
		}
		return edited
	}
	disks, spares := edit(&d.disks), edit(&d.spares)
	if err := d.save(disks, spares); err != nil {
		return err
	}
	d.locked(func() { d.disks, d.spares = disks, spares })
	return nil
}

func (d *Daemon) save(disks, spares []string) error {
	if d.opts.Save == nil {
		return nil
	}
	if err := d.opts.Save(slices.Clone(disks), slices.Clone(spares), d.store.Status().Code); err != nil {
		return fmt.Errorf("update the config: %w", err)
	}
	return nil
}
