package format

import (
	"slices"
	"testing"

	"crfs/internal/placement"
)

func rosterAt(paths ...string) Roster {
	r := Roster{Rule: placement.Rule{Code: rs22, Auto: true, SurviveDomain: true}}
	for i, path := range paths {
		r.Members = append(r.Members, Member{ID: MemberID(i + 1), Place: Place{Path: path}})
	}
	r.Change(func(*Roster) {})
	return r
}

func TestAHeaderHasDomainsOnlyWithTheFeature(t *testing.T) {
	h := &Header{ShardPages: 1, Version: Version, Features: []string{Domains}, Roster: rosterAt("/a", "/b", "/c", "ssh://pi/d", "/e")}
	h.Roster.Change(func(r *Roster) { r.Members[0].Enclosure, r.Members[4].LeftBehind = "usb", true })
	got, err := parseHeader(bodyOf(segmentMagic, h.frame()))
	if err != nil || got.Roster.Rule != h.Roster.Rule || got.Roster.Code.N != 4 || !slices.Equal(got.Roster.Members, h.Roster.Members) {
		t.Fatalf("got %+v, %v", got, err)
	}
	h.Roster.Members[0].Enclosure = "\x1b[2J"
	if _, err := parseHeader(bodyOf(segmentMagic, h.frame())); err == nil {
		t.Error("an enclosure may have any name")
	}
	h.Features = nil
	if got, err := parseHeader(bodyOf(segmentMagic, h.frame())); err != nil || got.Roster.SurviveDomain {
		t.Errorf("without the feature it reads as %+v, %v", got, err)
	}
}

func TestDisksOfAHostThatWasTakenOverStayApart(t *testing.T) {
	r := rosterAt("/d1", "/d2", "ssh://b/d1", "ssh://b/d3", "ssh://c/d1")
	expectHosts := func(want ...string) {
		t.Helper()
		var got []string
		for _, s := range r.Seats() {
			got = append(got, s.Host)
		}
		if !slices.Equal(got, want) || r.Spreading != placement.SpreadingOf(r.Seats()) {
			t.Errorf("the hosts are %q, want %q", got, want)
		}
	}
	for range 2 {
		r.Found(map[MemberID]Place{3: {Path: "/d1"}, 4: {Path: "/d3"}, 5: {Path: "ssh://c/d1"}})
		expectHosts(formerHost, formerHost, "", "", "c")
	}
	r.Moved(1, Place{Path: "ssh://a/d1"})
	r.Moved(2, Place{Path: "/d2"})
	expectHosts("a", "", "", "", "c")
}
