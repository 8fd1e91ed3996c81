package placement

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
)

// ErrNoDomains is for a pool that is to survive the loss of a domain, and has none.
var ErrNoDomains = errors.New("no disk is in a named enclosure, or on another host")

// Unplaceable says why stripes cannot get all their shards on the members that stay, with no more in one domain than they tolerate.
func (r Rule) Unplaceable(seats []Seat) error {
	if !r.SurviveDomain {
		return nil
	}
	m, voters := r.Code.Tolerance(), countOf(seats, Seat.votes)
	for _, d := range Divide(seats) {
		if countOf(d.Seats, Seat.votes) == voters {
			return fmt.Errorf("%v has all the disks, so none would be left without it; add disks elsewhere", d)
		}
	}
	if width := SpreadingOf(seats).width(voters, m); width < min(voters, r.Narrowest()) {
		return fmt.Errorf("%v has %d shards, and with at most %d in each domain these disks take %d; use --width auto, a width of %[4]d, or a higher tolerance",
			r.Code, r.Narrowest(), m, width)
	}
	return nil
}

// Unsurvivable says why a pool with these members would not read, write and start without any one domain, if its rule asks for that.
func (r Rule) Unsurvivable(seats []Seat) error {
	if err := r.Unplaceable(seats); err != nil || !r.SurviveDomain {
		return err
	}
	domains, voters := Divide(seats), countOf(seats, Seat.votes)
	if !slices.ContainsFunc(domains, func(d Domain) bool { return slices.ContainsFunc(d.Seats, Seat.votes) }) {
		return ErrNoDomains
	}
	for _, d := range domains {
		own, need := countOf(d.Seats, Seat.votes), "at least half"
		lacking := 2*own - voters
		if d.Here {
			lacking, need = lacking+1, "more than half on another host"
		}
		if lacking > 0 {
			return fmt.Errorf("%v has %d of the %d disks, and without it the pool needs %s to start; that takes %d more elsewhere, of any size, or as many fewer there",
				d, own, voters, need, lacking)
		}
	}
	return nil
}

// Restless says why a pool must not rest on its fast members: it is to survive the loss of a domain, and they would not.
func (r Rule) Restless(seats []Seat) error {
	if !r.SurviveDomain {
		return nil
	}
	leaders := countOf(seats, Seat.leads)
	for _, d := range Divide(seats) {
		if own := countOf(d.Seats, Seat.leads); own > 0 && (2*own > leaders || 2*own == leaders && d.Here) {
			return fmt.Errorf("it is to survive the loss of %v, which has %d of the %d fast disks", d, own, leaders)
		}
	}
	return nil
}

// A Standing is what the pool's journal adds to the members' shards.
type Standing struct {
	Receipt    bool       // half of the members can start on this host
	Resting    bool       // a start needs the fast members
	Checkpoint []MemberID // have it, or all the journal
}

// DomainMargin returns how many whole domains may be lost, whichever they are, with the pool still reading, writing and starting. A
// hard disk that is in none counts as one. It is 0 if there is no domain, and negative if data is unreadable.
func (p *Pool) DomainMargin(s Standing) int {
	seats := p.Seats()
	domains := Divide(seats)
	if margin := p.Census().Margin; margin < 0 || len(domains) == 0 {
		return min(margin, 0)
	}
	named := len(domains)
	for _, seat := range seats {
		if !seat.Fast && !slices.ContainsFunc(domains, func(d Domain) bool { return d.Has(seat.ID) }) {
			domains = append(domains, Domain{Seats: []Seat{seat}})
		}
	}
	margin := min(p.startsWithout(domains, seats, Seat.votes, s.Receipt), p.newStripeOutlasts(domains), spare(counts(domains, s.Checkpoint), len(s.Checkpoint)-1))
	if s.Resting {
		margin = min(margin, p.startsWithout(domains[:named], seats, Seat.leads, s.Receipt))
	}
	for _, g := range p.Groups {
		there := slices.DeleteFunc(slices.Clone(g.Sound), func(id MemberID) bool { return !p.Member(id).Writable })
		margin = min(margin, spare(counts(domains, there), len(there)-g.Code.K))
	}
	return max(0, margin)
}

// counts returns how many of the members lie in each domain, the most first.
func counts(domains []Domain, ids []MemberID) (in []int) {
	for _, d := range domains {
		in = append(in, countOf(ids, d.Has))
	}
	slices.SortFunc(in, func(a, b int) int { return cmp.Compare(b, a) })
	return in
}

// spare returns how many of the counts, from the first on, add up to no more than a margin.
func spare(counts []int, margin int) int {
	for i, count := range counts {
		margin -= count
		if margin < 0 {
			return i
		}
	}
	return MaxMembers
}

// startsWithout returns how many domains may go, so that a majority of the seats that count is left, or half and the receipt.
func (p *Pool) startsWithout(domains []Domain, seats []Seat, counted func(Seat) bool, receipt bool) int {
	var there []MemberID
	for _, s := range seats {
		if counted(s) && p.Member(s.ID).Writable {
			there = append(there, s.ID)
		}
	}
	all := countOf(seats, counted)
	overMajority := len(there) - all/2 - 1
	if !receipt {
		return spare(counts(domains, there), overMajority)
	}
	margin := spare(counts(domains, there), len(there)-(all+1)/2)
	if i := slices.IndexFunc(domains, func(d Domain) bool { return d.Here }); i >= 0 {
		others := slices.Delete(slices.Clone(domains), i, i+1)
		margin = min(margin, spare(slices.Concat(counts(domains[i:i+1], there), counts(others, there)), overMajority))
	}
	return margin
}

// newStripeOutlasts is the margin in domains of the next stripe, if that lies as badly as the rule allows.
func (p *Pool) newStripeOutlasts(domains []Domain) int {
	var ids []MemberID
	q := p.Rule.Spreading.quota(p.Rule.Code.Tolerance())
	for _, m := range p.Targets() {
		if q.take(m.ID) {
			ids = append(ids, m.ID)
		}
	}
	code := p.Rule.At(len(ids))
	return spare(counts(domains, ids), min(code.N, len(ids))-code.K)
}

// Bunched returns how many stripes have more shards in one domain than the rule allows.
func (p *Pool) Bunched() (stripes int64) {
	for _, g := range p.Groups {
		if p.Rule.Spreading != "" && p.Rule.Bunched(g.sample()) {
			stripes += g.Stripes
		}
	}
	return stripes
}
