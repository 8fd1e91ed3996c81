package mirror

import (
	"slices"
	"testing"

	"crfs/blockstore"
	"crfs/fs/internal/layout"
	"crfs/fs/internal/versions"
)

func extent(start int64, length int, birth layout.Generation) layout.Extent {
	return layout.Extent{Start: start, Span: blockstore.Span{Stripe: 1, Offset: int(start), Length: length}, Birth: birth}
}

// ages has a whole run of the pool's generation 10, a try that the pool has forgotten, and a try of its generation 20.
func ages() Ages {
	return NewAges(
		[]versions.Tie{{Generation: 10, Run: versions.RunID{1}}, {Generation: 20, Run: versions.RunID{3}}},
		[]versions.Tie{
			{Generation: 3, Kind: versions.Whole, Run: versions.RunID{1}},
			{Generation: 5, Kind: versions.Begun, Run: versions.RunID{2}},
			{Generation: 6, Kind: versions.Begun, Run: versions.RunID{3}},
		})
}

func TestOnlyKnownRunsVouchForData(t *testing.T) {
	for birth, want := range []layout.Generation{11, 11, 11, 11, 0, 0, 0, 21, 21} {
		if got := ages().Before(layout.Generation(birth)); got != want {
			t.Errorf("birth %d has all before %d, not %d", birth, got, want)
		}
	}
}

func TestAPlanGoesByAge(t *testing.T) {
	file := []layout.Extent{extent(0, 10, 10), extent(10, 30, 11), extent(50, 10, 0)}
	copied := []layout.Extent{extent(0, 15, 3), extent(20, 5, 7), extent(25, 30, 6)}
	want := []Step{
		{Copy, extent(10, 10, 11)}, {Compare, extent(25, 15, 11)}, {Punch, extent(40, 10, 6)}, {Compare, extent(50, 5, 0)}, {Copy, extent(55, 3, 0)},
	}
	if got := ages().Plan(file, copied, 5, 58); !slices.Equal(got, want) {
		t.Errorf("the plan is %v, not %v", got, want)
	}
}

func TestADonorMustBeReady(t *testing.T) {
	var d Donors
	d.Add(2, extent(100, 50, 0))
	d.Add(3, extent(120, 50, 0))
	d.Sort()
	first := func(donor Donor) bool { return donor.Inode == 2 }
	for _, c := range []struct {
		from, length int
		found        bool
	}{{90, 10, false}, {100, 40, true}, {130, 20, true}, {150, 40, false}} {
		donor, length, found := d.Find(extent(int64(c.from), 40, 0).Span, first)
		if length != c.length || found != c.found || found && donor != (Donor{2, extent(int64(c.from), length, 0)}) {
			t.Errorf("at %d: %+v, %d bytes, %v", c.from, donor, length, found)
		}
	}
}

func TestASetGivesItsInodesInOrder(t *testing.T) {
	s := Set{}
	for _, inode := range []uint64{1 << 39, 64, 63, 7, 64} {
		s.Add(inode)
	}
	s.Remove(7)
	if got := slices.Collect(s.All()); !slices.Equal(got, []uint64{63, 64, 1 << 39}) {
		t.Errorf("it has %v", got)
	}
}
