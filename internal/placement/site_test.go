package placement

import (
	"math/rand/v2"
	"testing"

	"crfs/coding"
	"crfs/internal/disk"
)

func diskWith(free int64) Blank {
	return Blank{Info: disk.Info{Free: free, Inodes: -1, Filesystem: 99}}
}

// siteOf returns takers with room for so many shards beyond their reserve.
func siteOf(rule Rule, shards ...int64) Site {
	s := Site{Rule: rule, Reserve: ReserveFor(testShard, 0, 0, 0)}
	for i, room := range shards {
		s.Takers = append(s.Takers, Taker{ID: MemberID(i + 1), Supply: Supply{s.Reserve.Kept(Data) + room*testShard, -1}})
	}
	return s
}

// loadOf returns a stripe with so many full shards of data.
func loadOf(shards int64) Load {
	return Load{Widest: MaxMembers, Narrow: true, ShardBytes: func(c coding.Spec) int64 { return shards * testShard / int64(c.K) }}
}

func TestAStripeTakesAnotherCodeRatherThanGoWithoutParity(t *testing.T) {
	const filled = -6 // even the reserve is gone
	for _, c := range []struct {
		name   string
		site   Site
		code   coding.Spec
		margin int
	}{
		{"all have room", siteOf(auto(t, 4, 1), 9, 9, 9, 9), rs(3, 1), 1},
		{"two are filled", siteOf(auto(t, 4, 1), filled, filled, 9, 9), rs(1, 1), 1},
		{"a fixed code uses the reserve first", siteOf(Fixed(rs(3, 1)), 0, 9, 9, 9), rs(3, 1), 1},
		{"and then narrows", siteOf(Fixed(rs(3, 1)), filled, 9, 9, 9), rs(2, 1), 1},
		{"but not for an absent member", siteOf(Fixed(rs(3, 1)), 9, 9, 9), rs(3, 1), 0},
		{"unless too few are left to read it", siteOf(Fixed(rs(3, 1)), 9, 9), rs(1, 1), 1},
		{"one copy is better than none", siteOf(auto(t, 3, 1), filled, filled, 9), rs(1, 1), 0},
		{"nothing fits", siteOf(auto(t, 3, 1), filled, filled, filled), rs(1, 1), -1},
	} {
		if got := c.site.Choose(loadOf(3)); got.Code != c.code || got.Margin != c.margin {
			t.Errorf("%s: %+v", c.name, got)
		}
	}
}

func TestPaddingTakesNoneOfTheReserve(t *testing.T) {
	rule := auto(t, 4, 1)
	few := Load{Urgency: Compaction, Widest: MaxMembers, ShardBytes: func(c coding.Spec) int64 {
		if c.N == 4 {
			return testShard
		}
		return testShard / 8
	}}
	for _, c := range []struct {
		name string
		site Site
		code coding.Spec
	}{
		{"with room", siteOf(rule, 9, 9, 9, 9), rs(3, 1)},
		{"in the reserve", siteOf(rule, -1, -1, -1, -1), rs(2, 1)},
		{"with no other code", siteOf(Fixed(rs(3, 1)), -1, -1, -1, -1), rs(3, 1)},
	} {
		if got := c.site.Choose(few); got.Code != c.code || got.Margin != 1 {
			t.Errorf("%s: %+v", c.name, got)
		}
	}
}

func TestAChoiceCanBeDealt(t *testing.T) {
	rng := rand.New(rand.NewPCG(1, 2))
	for range 2000 {
		members := 2 + rng.IntN(7)
		rule := auto(t, members, 1+rng.IntN(members-1))
		rule.Auto = rng.IntN(2) == 0
		rooms := make([]int64, 1+rng.IntN(members))
		for i := range rooms {
			rooms[i] = rng.Int64N(14) - 7
		}
		site, load := siteOf(rule, rooms...), loadOf(int64(rule.Code.K))
		choice := site.Choose(load)
		st := Stripe{Code: choice.Code, Members: make([]MemberID, choice.Code.N), ShardBytes: load.ShardBytes(choice.Code)}
		for _, move := range new(Dealer).Deal(site, st, choice.Urgency, nil, 0) {
			st.Members[move.Shard] = move.To
		}
		if got := max(-1, st.Margin(Anywhere)); got < choice.Margin || choice.Code.Tolerance() != rule.Code.Tolerance() {
			t.Fatalf("%v on %v: %+v got a margin of %d", rule, rooms, choice, got)
		}
	}
}

func TestEachMemberGetsEachShardEquallyOften(t *testing.T) {
	site, dealer, dealt := siteOf(Fixed(rs(2, 2)), 9, 9, 9, 9), new(Dealer), map[Move]int{}
	for serial := range uint64(400) {
		for _, move := range dealer.Deal(site, Stripe{Code: rs(2, 2), Members: make([]MemberID, 4)}, Accepted, nil, serial) {
			dealt[move]++
		}
	}
	for move, count := range dealt {
		if count != 100 {
			t.Errorf("%+v was dealt %d times", move, count)
		}
	}
}

func TestAShardGoesToItsMemberOrItsReplacementBeforeTheEmptiest(t *testing.T) {
	site, st := siteOf(Fixed(rs(1, 1)), 1, 1, 2, 9), Stripe{Code: rs(1, 1), Members: []MemberID{1, 2}, ShardBytes: testShard}
	site.Takers[2].Replaces = 1
	for _, c := range []struct {
		taken  []Move
		wedged bool
		want   MemberID
	}{{nil, false, 1}, {nil, true, 3}, {[]Move{{1, 3}}, true, 4}, {[]Move{{1, 3}, {1, 4}}, true, 1}, {[]Move{{1, 1}, {1, 3}, {1, 4}}, false, 0}} {
		if got, _ := site.Again(st, Move{}, c.taken, c.wedged); got != c.want {
			t.Errorf("%+v: it went to %d", c, got)
		}
	}
}

func TestAMemberThatIsAwayLimitsWhatItMustGetLater(t *testing.T) {
	for _, c := range []struct {
		site Site
		want int64
	}{{siteOf(auto(t, 2, 1), 100), 10}, {siteOf(Fixed(rs(2, 1)), 100, 100), 20}, {siteOf(auto(t, 3, 1), 100, 100), 100}} {
		c.site.Away = []Room{{9, 10 * testShard}}
		if got := c.site.Capacity(Data); got != c.want*testShard {
			t.Errorf("%v takes %d shards of data, want %d", c.site.Rule, got/testShard, c.want)
		}
	}
}

func TestACopyReplacesOnlyWhatIsNoSafer(t *testing.T) {
	for margins, want := range map[[2]int]bool{{2, 2}: true, {2, 1}: false, {3, 2}: true, {0, 0}: true, {-1, 0}: true, {-2, -1}: false} {
		if got := Fixed(rs(4, 2)).MayReplace(margins[0], margins[1]); got != want {
			t.Errorf("margins %v: %v", margins, got)
		}
	}
}

func TestCapacityIsTheBestThatUnequalMembersGive(t *testing.T) {
	for _, c := range []struct {
		rooms []int64
		width int
		want  int64
	}{
		{[]int64{9, 9, 9}, 3, 9}, {[]int64{99, 10, 10}, 2, 20}, {[]int64{4, 4, 4, 8}, 2, 10}, {[]int64{8, 8, 0}, 3, 0},
		{[]int64{5, 7}, 3, 5}, // one is absent
	} {
		if got := Fixed(rs(1, c.width-1)).Capacity(c.rooms); got != c.want {
			t.Errorf("%v take %d at width %d, want %d", c.rooms, got, c.width, c.want)
		}
	}
}

func TestInodesLimitDataButNotNames(t *testing.T) {
	shared := disk.Info{Free: 2000 * testShard, Inodes: 2 * (inodesHeldBack[Data] + 3), Filesystem: 1}
	s, r := Supplies([]disk.Info{shared, shared})[0], Reserve{Shard: testShard}
	if data, names := r.Room(s, Data), r.Room(s, Names); data != 3*testShard || names != (1000-heldBack[Names])*testShard {
		t.Errorf("there is room for %d bytes of data and %d of names", data, names)
	}
}
