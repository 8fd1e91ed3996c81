package membership

import (
	"errors"
	"slices"

	"crfs/blockstore/internal/format"
	"crfs/blockstore/internal/member"
	"crfs/blockstore/internal/space"
	"crfs/blockstore/internal/survey"
	"crfs/internal/disk"
	"crfs/internal/index"
	"crfs/internal/placement"
)

// Create labels empty directories as a new pool. h has its id, its shard size, its rule and its
// features, and enclosures names those of some paths. It checks all directories before it writes, and if it fails leaves them empty.
func Create(d member.Dialer, paths, fast []string, enclosures map[string]string, h format.Header) error {
	if err := errors.Join(Fits(h.Roster.Code, len(paths), len(fast)), notFast(fast...)); err != nil {
		return err
	}
	found := survey.Look(d, slices.Concat(paths, fast), format.PoolID{})
	defer d.Release(survey.Conns(found)...)
	h.Version, h.Epoch, h.Salt = format.Version, format.Epoch{Number: 1, Nonce: d.Run.Random() | 1}, d.Run.Random16()
	for i, r := range found {
		if err := r.Claim(); err != nil {
			return err
		}
		h.Roster.LastID++
		r.Label = format.Label{Pool: h.Pool, Member: h.Roster.LastID, Token: d.Run.Random()}
		entry := format.Member{ID: r.ID(), Token: r.Label.Token, Place: r.Place(), Fast: i >= len(paths), Enclosure: enclosures[r.Path]}
		h.Roster.Members = append(h.Roster.Members, entry)
	}
	h.Roster.Change(func(*format.Roster) {})
	if err := h.Roster.Unplaceable(h.Roster.Seats()); err != nil {
		return err
	}
	first := format.NewSegment(&h, d.Key)
	reserve := placement.ReserveFor(int64(h.ShardPages)*disk.PageSize, 0, 0, 0)
	first.Append(sizeNotes(found, reserve))
	errs := make([]error, len(found))
	d.Run.Parallel(len(found), func(i int) { errs[i] = furnish(found[i].Conn, first, reserve) })
	err := errors.Join(errs...)
	for i := 0; i < len(found) && errors.Join(errs...) != nil; i++ {
		err = errors.Join(err, found[i].Wipe())
	}
	return err
}

// sizeNotes lets even the first mount know the size of a member that is away.
func sizeNotes(found []*survey.Result, reserve placement.Reserve) []byte {
	var infos []disk.Info
	for _, r := range found {
		infos = append(infos, r.Info())
	}
	notes := index.InMemory()
	for i, supply := range placement.Supplies(infos) {
		space.PutSize(notes, found[i].ID(), reserve.Room(supply, placement.Data))
	}
	return notes.Take()
}

func furnish(c *member.Conn, first *format.Segment, reserve placement.Reserve) error {
	_, err := c.RestoreLayout(first.Features)
	if err == nil {
		err = c.CreateFile(first.Ref().Name(), first.Frames)
	}
	for more := true; more && err == nil; {
		more, err = c.Disk().Reserve(space.Holding(reserve))
	}
	return err
}
