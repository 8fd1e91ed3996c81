package placement

import (
	"fmt"
	"math/bits"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"crfs/coding"
)

// A model is a pool that knows each of its stripes. Every shard has the same size.
type model struct {
	t       *testing.T
	rule    Rule
	members []Member // Spare is the room of the empty member
	stripes []Stripe
	dealer  Dealer
}

// randomModel has up to so many members in a few enclosures, with room for up to so many shards each.
func randomModel(t *testing.T, rng *rand.Rand, members int, shards int64) *model {
	for {
		w, n, domains := &model{t: t}, 3+rng.IntN(members-2), 2+rng.IntN(4)
		for id := range MemberID(n) {
			m := Member{ID: id + 1, Readable: true, Writable: true, Filesystem: uint64(id), Spare: (1 + rng.Int64N(shards)) * testShard}
			if d := rng.IntN(domains + 1); d > 0 {
				m.Enclosure = fmt.Sprint("box", d)
			}
			w.members = append(w.members, m)
		}
		m := 1 + rng.IntN(min(3, n-1))
		w.rule = Rule{Code: rs(1+rng.IntN(min(8, n-m)), m), Auto: rng.IntN(2) == 0, Kind: coding.RS, SurviveDomain: true}
		if seats := w.pool().Seats(); w.rule.Unplaceable(seats) == nil {
			w.rule = w.rule.Over(seats)
			return w
		}
	}
}

func (w *model) String() string {
	text := w.rule.String()
	for _, m := range w.pool().Members {
		text += fmt.Sprintf(" %d:%s:%d+%d:%t", m.ID, m.Enclosure, m.Held/testShard, m.Spare/testShard, m.TakesShards())
	}
	return text
}

func (w *model) pool() *Pool {
	p := &Pool{Rule: w.rule, Shard: testShard, Reserve: ReserveFor(testShard, 0, 0, 0), Members: slices.Clone(w.members)}
	for _, st := range w.stripes {
		g := Group{Code: st.Code, Stripes: 1, ShardBytes: testShard, Tolerance: st.Tolerance}
		for _, id := range st.Members {
			if id != 0 {
				m := &p.Members[id-1]
				g.Sound, m.Held, m.Spare = append(g.Sound, id), m.Held+testShard, m.Spare-testShard
			}
		}
		p.Groups = append(p.Groups, g)
	}
	for i, m := range p.Members {
		p.Members[i].MendRoom = m.Spare + 1
	}
	return p
}

// site has a reserve of nothing, so that a full member is full at any urgency.
func (w *model) site(t Tolerance) Site {
	p := w.pool()
	s := Site{Rule: p.RuleOf(t)}
	for _, m := range p.Targets() {
		s.Takers = append(s.Takers, Taker{ID: m.ID, Replaces: m.Replaces, Supply: Supply{m.Spare, -1}, Held: m.Held})
	}
	return s
}

// write places a stripe as the writer does, and keeps it if it has the margin that is asked.
func (w *model) write(t Tolerance, margin int) bool {
	s := w.site(t)
	choice := s.Choose(Load{Widest: MaxMembers, ShardBytes: func(coding.Spec) int64 { return testShard }})
	st := Stripe{Code: choice.Code, Members: make([]MemberID, choice.Code.N), ShardBytes: testShard, Tolerance: t}
	for _, move := range w.dealer.Deal(s, st, choice.Urgency, nil, uint64(len(w.stripes))) {
		st.Members[move.Shard] = move.To
	}
	w.check(st)
	if got := max(-1, st.Margin(Anywhere)); got != choice.Margin {
		w.t.Fatalf("%v: %+v got a margin of %d", w, choice, got)
	}
	if choice.Margin < margin {
		return false
	}
	w.stripes = append(w.stripes, st)
	return true
}

func (w *model) fill(t Tolerance) (data int64) {
	for w.write(t, t.Under(w.rule)) {
		data += int64(w.stripes[len(w.stripes)-1].Code.K)
	}
	return data
}

// keepsRule goes by the enclosures' names alone.
func (w *model) keepsRule(ids []MemberID, m int) bool {
	in := map[string]int{}
	for i, id := range ids {
		if id == 0 {
			continue
		}
		name := w.members[id-1].Enclosure
		in[name]++
		if name != "" && in[name] > m || slices.Contains(ids[:i], id) {
			return false
		}
	}
	return true
}

func (w *model) check(st Stripe) {
	w.t.Helper()
	if !w.keepsRule(st.Members, st.Code.Tolerance()) || w.rule.Bunched(st) {
		w.t.Fatalf("%v: a stripe of %v lies on %d", w, st.Code, st.Members)
	}
}

func idsOf(set int) (ids []MemberID) {
	for ; set != 0; set &= set - 1 {
		ids = append(ids, MemberID(bits.TrailingZeros(uint(set))+1))
	}
	return ids
}

// most tries every way to fill members with so much room.
func (w *model) most(rule Rule, room [8]int8, known map[[8]int8]int64) (best int64) {
	if data, ok := known[room]; ok {
		return data
	}
	for set := range 1 << len(w.members) {
		ids, left, m := idsOf(set), room, rule.Code.Tolerance()
		for _, id := range ids {
			left[id-1]--
		}
		if len(ids) >= rule.Narrowest() && len(ids) <= rule.Code.N && slices.Min(left[:]) >= 0 && w.keepsRule(ids, m) {
			best = max(best, int64(len(ids)-m)+w.most(rule, left, known))
		}
	}
	known[room] = best
	return best
}

func someTolerance(rng *rand.Rand, w *model) Tolerance {
	if m := 1 + rng.IntN(min(4, len(w.members)-1)); rng.IntN(3) == 0 {
		return Only(m)
	}
	return 0
}

func TestTheWriterFillsDomainsAsWellAsAnyOrderWould(t *testing.T) {
	rng := rand.New(rand.NewPCG(1, 30))
	for range 200 {
		w := randomModel(t, rng, 6, 4)
		tolerance, room := someTolerance(rng, w), [8]int8{}
		for i, m := range w.members {
			room[i] = int8(m.Spare / testShard)
		}
		best, promised := w.most(w.pool().RuleOf(tolerance), room, map[[8]int8]int64{}), w.site(tolerance).Capacity(Data)/testShard
		if got := w.fill(tolerance); got != best || promised < best || promised > best+int64(len(w.members)) {
			t.Fatalf("%v: it took %d at tolerance %d, %d were promised, and %d can be", w, got, tolerance.Asked(), promised, best)
		}
	}
}

func TestCapacityOverDomainsIsWhatCanBeWritten(t *testing.T) {
	rng := rand.New(rand.NewPCG(2, 30))
	for range 120 {
		w := randomModel(t, rng, 24, 50)
		tolerance := someTolerance(rng, w)
		promised, forecast := w.site(tolerance).Capacity(Data), w.pool().bestCapacity()
		got := w.fill(tolerance) * testShard
		if slack := int64(2*w.pool().RuleOf(tolerance).Code.N) * testShard; got > promised+testShard || got < promised-slack || tolerance == 0 && forecast != promised {
			t.Fatalf("%v: it took %d, and %d were promised, and %d forecast", w, got/testShard, promised/testShard, forecast/testShard)
		}
	}
}

func TestStripesOverManyDomainsLieOnFewSets(t *testing.T) {
	w := &model{t: t}
	for id := range MemberID(20) {
		w.members = append(w.members, Member{ID: id + 1, Writable: true, Spare: int64(100+20*(id%3)) * testShard, Home: Home{Enclosure: fmt.Sprint("box", id%5)}})
	}
	w.rule = Rule{Code: rs(6, 2), SurviveDomain: true}.Over(w.pool().Seats())
	w.fill(0)
	sets := map[string]bool{}
	for _, st := range w.stripes {
		sets[fmt.Sprint(slices.Sorted(slices.Values(st.Members)))] = true
	}
	if len(sets) > 2*len(w.members) {
		t.Errorf("%d stripes lie on %d sets", len(w.stripes), len(sets))
	}
}

// mend makes the moves that a stripe needs, of which some fail, and reports how many found no member.
func (w *model) mend(rng *rand.Rand, i int, moves []Move) (unplaced int) {
	st, site := w.stripes[i], w.site(0)
	var placed []Move
	for _, move := range slices.SortedFunc(slices.Values(moves), func(a, b Move) int { return a.Shard - b.Shard }) {
		if to, ok := site.Again(st, move, placed, false); ok {
			placed = append(placed, Move{move.Shard, to})
		}
	}
	for _, move := range placed {
		if rng.IntN(4) > 0 {
			st.Members[move.Shard] = move.To
		}
	}
	w.check(st)
	return len(moves) - len(placed)
}

// mostShards returns how many shards st can have at best, beside those that stay where they are.
func (w *model) mostShards(st Stripe) (most int) {
	stays := func(id MemberID) bool { return id != 0 && !w.members[id-1].Leaving && !w.members[id-1].Overdue }
	stuck := slices.DeleteFunc(slices.Clone(st.Members), func(id MemberID) bool { return !stays(id) })
	for set := range 1 << len(w.members) {
		ids := idsOf(set)
		if !slices.ContainsFunc(ids, func(id MemberID) bool { return !w.members[id-1].TakesShards() }) && w.keepsRule(slices.Concat(stuck, ids), st.Code.Tolerance()) {
			most = max(most, min(st.Code.N, len(stuck)+len(ids)))
		}
	}
	return most
}

func TestMendingKeepsToTheDomainsAndDoesAllThatTheyAllow(t *testing.T) {
	rng := rand.New(rand.NewPCG(3, 30))
	for range 600 {
		w := randomModel(t, rng, 9, 50)
		for i := range w.members {
			w.members[i].Spare += 20 * testShard
		}
		for range 4 {
			away := &w.members[rng.IntN(len(w.members))]
			away.Writable = rng.IntN(2) == 0
			w.write(someTolerance(rng, w), 0)
			away.Writable = true
		}
		for range 2 {
			m := &w.members[rng.IntN(len(w.members))]
			m.Leaving = rng.IntN(2) == 0
			m.Writable, m.Readable, m.Overdue = m.Leaving, m.Leaving, !m.Leaving
		}
		w.rule = w.rule.Over(w.pool().Seats())
		for i, st := range w.stripes {
			need := w.pool().NeedOf(st)
			for ; len(need.Moves) > 0; need = w.pool().NeedOf(st) {
				if w.mend(rng, i, need.Moves) > 0 {
					t.Fatalf("%v: the stripe on %d cannot make the moves %v", w, st.Members, need.Moves)
				}
			}
			sound := countOf(st.Members, func(id MemberID) bool { return w.pool().Member(id).TakesShards() })
			if need.Margin >= 0 && !need.Rewrite && sound < w.mostShards(st) {
				t.Fatalf("%v: the stripe on %d could have %d shards", w, st.Members, w.mostShards(st))
			}
		}
	}
}

func TestARebalanceOverDomainsFreesWhatIsStranded(t *testing.T) {
	rng := rand.New(rand.NewPCG(4, 30))
	var before, after int64
	for range 150 {
		w := randomModel(t, rng, 8, 40)
		w.fill(0)
		added := w.members[rng.IntN(len(w.members))]
		added.ID, added.Filesystem, added.Spare = MemberID(len(w.members)+1), 99, 40*testShard
		w.members = append(w.members, added)
		w.rule = w.rule.Over(w.pool().Seats())
		stranded := w.pool().Stranded()
		for range 3 {
			w.rebalance(rng)
		}
		before, after = before+stranded, after+w.pool().Stranded()
		if w.pool().Stranded() > stranded+int64(w.rule.Code.N)*testShard {
			t.Fatalf("%v: %d were stranded, and now %d", w, stranded/testShard, w.pool().Stranded()/testShard)
		}
	}
	t.Logf("of %d stranded shards, %d are left", before/testShard, after/testShard)
	if after > before/5 {
		t.Fail()
	}
}

func (w *model) rebalance(rng *rand.Rand) {
	p, owed := w.pool(), 0
	b := p.Balance()
	for _, width := range p.Widths() {
		for i := 0; i < len(w.stripes); i++ {
			switch st := w.stripes[i]; {
			case width == 0 && !p.CanWiden(st):
				if moves := b.Moves(p, st); w.mend(rng, i, moves) > 0 && !w.rule.Auto {
					w.t.Fatalf("%v: the stripe on %d cannot make the moves %v", w, st.Members, moves)
				}
			case st.Code.N == width && b.Widens(st):
				w.stripes, owed, i = slices.Delete(w.stripes, i, i+1), owed+st.Code.K, i-1
			}
		}
	}
	for owed > 0 && w.write(0, w.rule.Code.Tolerance()) {
		owed -= w.stripes[len(w.stripes)-1].Code.K
	}
}

func TestRowsKeepToTheDomainsAndLeaveLittleOver(t *testing.T) {
	rng := rand.New(rand.NewPCG(5, 30))
	var all, left int64
	for range 200 {
		w := randomModel(t, rng, 12, 1)
		q := queuesOf(w.rule, slices.Repeat([]int64{100_000}, len(w.members))...)
		all += addFilms(t, q, rng, 60)
		for row, ok := q.Next(false); ok; row, ok = q.Next(false) {
			st, site := Stripe{Code: row.Code, Members: make([]MemberID, row.Code.N)}, w.site(0)
			homes := site.At(st, row.Members)
			for _, move := range homes {
				st.Members[move.Shard] = move.To
			}
			for _, move := range w.dealer.Deal(site, st, Accepted, nil, 0) {
				st.Members[move.Shard] = move.To
			}
			w.check(st)
			if len(homes) != row.Code.K || slices.Contains(st.Members, 0) {
				t.Fatalf("%v: the row on %d got %d", w, row.Members, st.Members)
			}
			q.Take(row, func(MemberID) int64 { return row.Column })
		}
		over, _ := queued(q)
		left += over
	}
	if left > all/20 {
		t.Errorf("%d of %d are left over", left, all)
	}
}

// survives takes each set of so many domains away in turn.
func (w *model) survives(domains [][]MemberID, lost int, receipt bool) bool {
	for set := range 1 << len(domains) {
		if bits.OnesCount(uint(set)) != lost {
			continue
		}
		var gone []MemberID
		for _, d := range idsOf(set) {
			gone = append(gone, domains[d-1]...)
		}
		there := func(id MemberID) bool { return !slices.Contains(gone, id) }
		votes := 2 * (len(w.members) - len(gone))
		if votes < len(w.members) || votes == len(w.members) && !receipt || slices.ContainsFunc(w.stripes, func(st Stripe) bool { return st.Margin(there) < 0 }) {
			return false
		}
	}
	return true
}

func TestTheMarginInDomainsIsWhatTheWorstOfThemLeave(t *testing.T) {
	rng := rand.New(rand.NewPCG(6, 30))
	for range 500 {
		w, receipt := randomModel(t, rng, 9, 30), rng.IntN(2) == 0
		seats := w.pool().Seats()
		w.rule.SurviveDomain = rng.IntN(3) > 0
		w.rule = w.rule.Over(seats)
		for i, m := range w.members { // stripes lie as they may only if nothing checks their enclosures
			if !w.rule.SurviveDomain {
				w.members[i].Enclosure = ""
			}
			w.members[i].Spare = m.Spare + 8*testShard
		}
		for range 8 {
			w.write(0, 0)
		}
		var domains [][]MemberID
		var all []MemberID
		for i, s := range seats {
			w.members[i].Enclosure, all = s.Enclosure, append(all, s.ID)
			if d := slices.IndexFunc(domains, func(ids []MemberID) bool { return s.Enclosure != "" && seats[ids[0]-1].Enclosure == s.Enclosure }); d >= 0 {
				domains[d] = append(domains[d], s.ID)
			} else {
				domains = append(domains, []MemberID{s.ID})
			}
		}
		got, widest := w.pool().DomainMargin(Standing{Receipt: receipt, Checkpoint: all}), w.rule.Code.N == len(all) && len(Divide(seats)) > 0
		promised := w.rule.SurviveDomain && w.rule.Unsurvivable(seats) == nil && receipt
		if !w.survives(domains, got, receipt) || widest && w.survives(domains, got+1, receipt) || promised && got < 1 {
			t.Fatalf("%v: the margin is %d, with the receipt %t", w, got, receipt)
		}
	}
}

// seatsIn reads words such as "pi/usb", with a host and an enclosure that may both be empty. A "!" marks a fast member.
func seatsIn(text string) (seats []Seat) {
	for i, word := range strings.Fields(text) {
		word, fast := strings.CutPrefix(word, "!")
		host, enclosure, _ := strings.Cut(word, "/")
		seats = append(seats, Seat{ID: MemberID(i + 1), Home: Home{host, enclosure}, Fast: fast})
	}
	return seats
}

func TestHostsAndEnclosuresAreDivided(t *testing.T) {
	for text, want := range map[string]string{
		"/ / /":              "",
		"/a /a /b /":         "a:2 b:1",
		"/a /b / pi/ pi/c":   "pi:2 this host:3",
		"/ p/x q/y q/x r/":   "p + q:3 r:1 this host:1",
		"/a /a /b !pi/ !/":   "a:2 b:1 pi:1",
		"p/ q/ r/ !/":        "p:1 q:1 r:1 this host:1",
		"p/ q/ /x p/x q/ r/": "p + this host:3 q:2 r:1",
	} {
		var got []string
		for _, d := range Divide(seatsIn(text)) {
			got = append(got, fmt.Sprintf("%s:%d", d.Name, len(d.Seats)))
		}
		if strings.Join(got, " ") != want {
			t.Errorf("%s: got %q", text, got)
		}
	}
}

func TestWhatCannotSurviveADomainIsRefused(t *testing.T) {
	for _, c := range []struct {
		seats    string
		rule     Rule
		says     string
		restless bool
	}{
		{"/a /a /b /b", auto(t, 4, 2), "", false},
		{"/ p/ p/ q/", auto(t, 4, 2), "", false},
		{"/ / p/ p/", auto(t, 4, 2), "this host has 2 of the 4 disks", false},
		{"/a /a /a /b", auto(t, 4, 2), "takes 2 more elsewhere", false},
		{"p/ p/ p/", auto(t, 3, 1), "has all the disks", false},
		{"/ / /", auto(t, 3, 1), ErrNoDomains.Error(), false},
		{"/a /a /a /b /b /b", Fixed(rs(4, 2)), "these disks take 4", false},
		{"/a /a /b /b !/", auto(t, 4, 2), "", false},
		{"/a /a /b /b !/a !/b", auto(t, 4, 2), "", false},
		{"/a /a /b /b !/a", auto(t, 4, 2), "", true},
		{"/ p/ q/ !/ !p/", auto(t, 3, 1), "", true},
		{"/ p/ q/ !/ !p/ !q/", auto(t, 3, 1), "", false},
	} {
		seats := seatsIn(c.seats)
		c.rule.SurviveDomain = true
		err := c.rule.Over(seats).Unsurvivable(seats)
		if (err == nil) != (c.says == "") || !strings.Contains(fmt.Sprint(err), c.says) || (c.rule.Restless(seats) != nil) != c.restless {
			t.Errorf("%s: %v; %v", c.seats, err, c.rule.Restless(seats))
		}
	}
}

func TestTheMountingHostTakesItsReceiptWithIt(t *testing.T) {
	for text, want := range map[string]int{"/ / p/ q/": 0, "/ p/ p/ q/": 1, "/ p/ q/ r/": 1, "o/ p/ q/ r/": 2} {
		p, all := poolOf(Fixed(rs(2, 2)), 4), []MemberID{1, 2, 3, 4}
		for i, s := range seatsIn(text) {
			p.Members[i].Home = s.Home
		}
		if got := p.DomainMargin(Standing{Receipt: true, Checkpoint: all}); got != want {
			t.Errorf("%s: the margin is %d", text, got)
		}
	}
}
