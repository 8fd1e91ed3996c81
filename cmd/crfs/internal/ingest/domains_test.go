package ingest

import (
	"math/rand/v2"
	"testing"

	"crfs/coding"
	"crfs/internal/placement"
)

func TestTheForecastOverDomainsIsTheRules(t *testing.T) {
	rng := rand.New(rand.NewPCG(1, 2))
	for range 50 {
		room := &Room{Narrows: true}
		var seats []placement.Seat
		var rooms []placement.Room
		for id := range placement.MemberID(8) {
			m := Member{ID: id + 1, Spare: (1 + rng.Int64N(8)) << 30}
			room.Members, rooms = append(room.Members, m), append(rooms, placement.Room{ID: m.ID, Bytes: m.Spare})
			seats = append(seats, placement.Seat{ID: m.ID, Home: placement.Home{Enclosure: "abc"[id%3:][:1]}})
		}
		rule := placement.Rule{Code: coding.Spec{Kind: coding.RS, N: 3, K: 1 + rng.IntN(2)}, Auto: true, SurviveDomain: true}.Over(seats)
		room.Code, room.Spreading = rule.Code, rule.Spreading
		if ratio := float64(newSpace(room).free()) * overhead / float64(rule.Capacity(rule.Fold(rooms))); ratio < 0.98 || ratio > 1.001 {
			t.Errorf("%v on %v: the forecast is %.3f of the capacity", rule, rooms, ratio)
		}
	}
}
