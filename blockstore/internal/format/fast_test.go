package format

import (
	"reflect"
	"slices"
	"testing"

	"crfs/internal/placement"
)

func TestAHeaderHasTheFieldOnlyWithFastMembers(t *testing.T) {
	h := &Header{ShardPages: 1, Version: Version, Roster: Roster{Rule: placement.Fixed(rs22), Members: []Member{{ID: 1}, {ID: 2}}}}
	plain := len(bodyOf(segmentMagic, h.frame()))
	h.Roster.Members[1].Fast, h.Rest = true, Rest{Resting, 1e9}
	body := bodyOf(segmentMagic, h.frame())
	got, err := parseHeader(body)
	if err != nil || got.Rest != h.Rest || !slices.Equal(got.Roster.Leaders(), []MemberID{2}) || !slices.Equal(got.Roster.Voters(), []MemberID{1}) {
		t.Fatalf("got %+v, %v", got, err)
	}
	if old, err := parseHeader(body[:plain]); err != nil || old.hasFast() {
		t.Errorf("without the last field it reads as %+v, %v", old, err)
	}
	h.Roster.Members[1].Leaving = true
	if _, err := parseHeader(bodyOf(segmentMagic, h.frame())); err == nil {
		t.Error("a pool rests with no leader")
	}
}

func TestFastStripesFormGroupsOfTheirOwn(t *testing.T) {
	for _, tolerance := range []placement.Tolerance{0, placement.AtLeast(3)} {
		st := &Stripe{ID: 7, Code: Mirror(2), Length: 5000, Live: 1, Members: []MemberID{3, 4}, Class: Class{Tolerance: tolerance}, Fast: true}
		if got, err := ParseStripe(st.ID, st.Encode()); err != nil || !reflect.DeepEqual(got, st) {
			t.Errorf("%+v came back as %+v, %v", st, got, err)
		}
		g := GroupOf(st)
		if got, err := ParseGroup(GroupKey(g), GroupValue(g)); err != nil || !got.Fast || got.Tolerance != tolerance {
			t.Errorf("%+v came back as %+v, %v", g, got, err)
		}
		if waste, _ := st.Waste(); waste != 0 {
			t.Errorf("compaction is offered %d bytes of it", waste)
		}
	}
}

func TestTheLongestListOfACacheFileFitsItsLimit(t *testing.T) {
	runs := slices.Repeat([]PageRun{{Key: 1 << 63, First: 1 << 18, Pages: 1 << 18}}, MaxCacheRuns)
	if got, size, err := ParseCacheHead(CacheHead(runs)); err != nil || size > MaxCacheHead || !slices.Equal(got, runs) {
		t.Errorf("it takes %d bytes, and reads with %v", size, err)
	}
}

func FuzzCacheHead(f *testing.F) {
	f.Add(bodyOf(cacheMagic, CacheHead([]PageRun{{1, 2, 3}})))
	f.Fuzz(func(t *testing.T, body []byte) {
		if runs, _, err := ParseCacheHead(newFrame(cacheMagic, body)); err == nil {
			if again, _, err := ParseCacheHead(CacheHead(runs)); err != nil || !slices.Equal(again, runs) {
				t.Fatalf("%v came back as %v, %v", runs, again, err)
			}
		}
	})
}
