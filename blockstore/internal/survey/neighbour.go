package survey

import (
	"slices"

	"crfs/blockstore/internal/format"
	"crfs/blockstore/internal/member"
	"crfs/blockstore/internal/replica"
	"crfs/internal/location"
)

// maxNeighbours bounds the folders that are looked into.
const maxNeighbours = 16

// lookPastNeighbours returns a look that finds the top of a disk Blank, if all that is there was
// put on the blank disk by pools that share their disks with this one. Else it returns occupied.
func lookPastNeighbours(d member.Dialer, occupied *Result, attached []*member.Conn) *Result {
	d.Key = nil // a neighbour has another, and labels and headers need none
	top, err := d.Open(occupied.Path)
	if err != nil {
		return occupied
	}
	names, err := top.List(".")
	names = slices.DeleteFunc(names, ignorable)
	foreign := func(name string) bool { return !tookBlank(d, top, name, attached) }
	if err != nil || len(names) > maxNeighbours || slices.ContainsFunc(names, foreign) {
		d.Release(top)
		return occupied
	}
	return &Result{Conn: top, State: Blank, Journal: &replica.Holding{}}
}

// tookBlank reports whether a folder of top is a member of another pool, which joined it as a replacement
// at this very place, and whose pool has a member on a disk of ours. A disk from the drawer fails one of these.
func tookBlank(d member.Dialer, top *member.Conn, name string, attached []*member.Conn) bool {
	folder, err := d.Open(location.Join(top.Path, name))
	if err != nil {
		return false
	}
	defer d.Release(folder)
	label, err := folder.ReadLabel(format.LabelNames[0])
	ours := func(c *member.Conn) bool { return c.Label.Pool == label.Pool }
	if err != nil || folder.Info().Filesystem != top.Info().Filesystem || slices.ContainsFunc(attached, ours) {
		return false
	}
	journal, err := replica.Inspect(folder, label.Pool)
	if err != nil || journal.Head == nil {
		return false
	}
	roster := &journal.Head.Roster
	entry := roster.Member(label.Member)
	if entry == nil || entry.Replaces == 0 || entry.Path != folder.Path || entry.Mount != top.Info().Mount {
		return false
	}
	return slices.ContainsFunc(roster.Members, func(m format.Member) bool { return liesBeside(d, label.Pool, m, attached) })
}

// liesBeside reports whether a member of another pool is, at this moment, on the filesystem of one of ours.
func liesBeside(d member.Dialer, pool format.PoolID, m format.Member, attached []*member.Conn) bool {
	if !slices.ContainsFunc(attached, func(c *member.Conn) bool { return c.Info().Mount == m.Mount }) {
		return false
	}
	other, err := d.Open(m.Path)
	if err != nil {
		return false
	}
	defer d.Release(other)
	label, err := other.ReadLabel(format.LabelNames[0])
	beside := func(c *member.Conn) bool { return c.Info().Filesystem == other.Info().Filesystem }
	return err == nil && label.Label == format.Label{Pool: pool, Member: m.ID, Token: m.Token} && slices.ContainsFunc(attached, beside)
}
