package mirror

import (
	"cmp"
	"slices"

	"crfs/blockstore"
	"crfs/fs/internal/layout"
)

const (
	// MaxDonors bounds the memory of a run. Data that is shared beyond it is copied for each file.
	MaxDonors = 1 << 19
	// donorsTried bounds one search.
	donorsTried = 256
)

// A Donor is an extent of shared data, whose copy can be cloned for the data's other users.
type Donor struct {
	Inode uint64
	layout.Extent
}

// Donors finds the users of shared data. Add them all, and then Sort.
type Donors struct{ all []Donor }

// Add notes one.
func (d *Donors) Add(inode uint64, e layout.Extent) {
	if len(d.all) < MaxDonors {
		d.all = append(d.all, Donor{inode, e})
	}
}

func compareSpans(a, b blockstore.Span) int {
	return cmp.Or(cmp.Compare(a.Stripe, b.Stripe), cmp.Compare(a.Offset, b.Offset))
}

// Sort puts last, of those that start alike, the one that is copied first.
func (d *Donors) Sort() {
	slices.SortFunc(d.all, func(a, b Donor) int {
		return cmp.Or(compareSpans(a.Span, b.Span), cmp.Compare(b.Inode, a.Inode), cmp.Compare(b.Start, a.Start))
	})
}

// Find returns the part of a ready donor that has the start of a span. Without one, length says where to look again.
func (d *Donors) Find(span blockstore.Span, ready func(Donor) bool) (found Donor, length int, ok bool) {
	next, _ := slices.BinarySearchFunc(d.all, span, func(donor Donor, span blockstore.Span) int { return cmp.Or(compareSpans(donor.Span, span), -1) })
	for i := next - 1; i >= max(0, next-donorsTried) && d.all[i].Span.Stripe == span.Stripe; i-- {
		found = d.all[i]
		if skip := int64(span.Offset - found.Span.Offset); skip < int64(found.Span.Length) {
			found.Extent = found.Clip(found.Start+skip, found.Start+skip+int64(span.Length))
			if ready(found) {
				return found, found.Span.Length, true
			}
		}
	}
	if next < len(d.all) && d.all[next].Span.Stripe == span.Stripe {
		return Donor{}, min(span.Length, d.all[next].Span.Offset-span.Offset), false
	}
	return Donor{}, span.Length, false
}
