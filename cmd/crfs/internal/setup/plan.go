package setup

import (
	"errors"
	"math/rand/v2"
	"slices"

	"crfs/blockstore"
	"crfs/cmd/crfs/internal/vet"
	"crfs/coding"
	"crfs/internal/disk"
	"crfs/internal/placement"
)

// An Option is one code on the disks at hand.
type Option struct {
	Code      string `json:"code"`
	Name      string `json:"name"`
	Width     int    `json:"width"`
	AutoWidth bool   `json:"auto_width"` // Code, Name, Width and the reads are then those of the widest stripes
	Tolerate  int    `json:"tolerate"`
	Usable    int64  `json:"usable_bytes"`
	Parity    int64  `json:"parity_bytes"`
	Unused    int64  `json:"unused_bytes"` // neither of those: what no stripe can reach, and the reserves
	// ReadsOne is the bytes read for each byte rebuilt when one disk is replaced, and ReadsTwo when
	// two are at once (0 if the code does not survive that).
	ReadsOne float64  `json:"reads_one"`
	ReadsTwo float64  `json:"reads_two"`
	Default  bool     `json:"default"` // init chooses it, given the same flags
	Flags    []string `json:"flags"`
}

// A Plan compares the codes for some disks.
type Plan struct {
	Disks   int      `json:"disks"`
	Free    int64    `json:"free_bytes"`
	Files   int64    `json:"files_bytes"` // that are to move in; Free counts their space
	Options []Option `json:"options"`

	SurviveDomain bool     `json:"survive_domain"` // every option does
	Domains       []string `json:"domains"`

	pile        pile
	domainsNote string
}

// NewPlan compares the codes for disks that are given as directories or as sizes. It writes nothing.
// With keepFiles, the files in the directories are taken to move in.
func NewPlan(disksOrSizes []string, choice Choice, keepFiles bool, enclosures ...Enclosure) (Plan, error) {
	pile, err := newPile(disksOrSizes, keepFiles)
	if err != nil {
		return Plan{}, err
	}
	seats, err := seatsOf(disksOrSizes, 0, enclosures)
	if err != nil {
		return Plan{}, err
	}
	if len(seats) == 1 {
		return Plan{}, errors.New("one disk holds no parity, so there is no code to choose; crfs init takes it as it is")
	}
	chosen, err := choice.newRule(seats)
	if err != nil {
		return Plan{}, err
	}
	if err := vet.OneNameEach(disksOrSizes, pile.infos); err != nil && chosen.SurviveDomain {
		return Plan{}, err
	}
	plan := Plan{Disks: len(pile.infos), Free: pile.free(), Files: pile.files, pile: pile}
	plan.SurviveDomain, plan.domainsNote = chosen.SurviveDomain, domainsNote(chosen, seats)
	for _, d := range placement.Divide(seats) {
		plan.Domains = append(plan.Domains, d.Name)
	}
	for _, rule := range candidates(chosen, choice, pile.infos, seats) {
		option, err := newOption(rule, pile)
		if err != nil {
			return Plan{}, err
		}
		option.Default = rule == chosen
		plan.Options = append(plan.Options, option)
	}
	return plan, nil
}

// candidates lists, at the tolerances worth a look, the automatic width and every code at the chosen width.
func candidates(chosen placement.Rule, choice Choice, infos []disk.Info, seats []placement.Seat) []placement.Rule {
	rules := []placement.Rule{chosen}
	add := func(rule placement.Rule, err error) {
		if err == nil {
			rule, err = beside(chosen, rule, seats)
		}
		// On equal disks a fixed width is the automatic one under another name.
		alike := func(r placement.Rule) bool {
			return r.Code == rule.Code && !clearlyMore(blockstore.UsableWith(rule, infos), blockstore.UsableWith(r, infos))
		}
		if err == nil && !slices.ContainsFunc(rules, alike) {
			rules = append(rules, rule)
		}
	}
	n := chosen.Code.N
	tolerances := []int{1, 2, 3, n / 2}
	if chosen.SurviveDomain { // with as many parities as a domain has disks, stripes span them all
		for _, d := range placement.Divide(seats) {
			tolerances = append(tolerances, len(d.Seats))
		}
	}
	if choice.Tolerate != 0 {
		tolerances = []int{choice.Tolerate}
	}
	for _, m := range tolerances {
		add(placement.Auto(0, len(infos), m))
		for _, kind := range []coding.Kind{coding.MSCR, coding.Clay, coding.RS, coding.MBCR} {
			switch {
			case m >= n-1 && kind != coding.RS: // a mirror is the same under any code
			case chosen.Auto && (kind == coding.Clay || kind == coding.RS):
				add(placement.Auto(kind, len(infos), m))
			default:
				spec, err := coding.Choose(kind, n, m, 0, 0)
				add(placement.Fixed(spec), err)
			}
		}
	}
	add(roomiest(chosen, infos, seats), nil)
	slices.SortStableFunc(rules, func(a, b placement.Rule) int { return a.Code.Tolerance() - b.Code.Tolerance() })
	return rules
}

func clearlyMore(a, b int64) bool { return a > b+b/50 }

// roomiest returns another width of the same tolerance if that holds clearly more, and else rule.
// That is the automatic width, except for mbcr, whose owner has chosen cheap repairs over space.
func roomiest(rule placement.Rule, infos []disk.Info, seats []placement.Seat) placement.Rule {
	best, m := rule, rule.Code.Tolerance()
	try := func(other placement.Rule, err error) {
		if err == nil {
			other, err = beside(rule, other, seats)
		}
		if err == nil && clearlyMore(blockstore.UsableWith(other, infos), blockstore.UsableWith(best, infos)) {
			best = other
		}
	}
	if rule.Code.Kind != coding.MBCR {
		try(placement.Auto(0, len(infos), m))
		return best
	}
	for n := rule.Code.N - 1; n > m; n-- {
		spec, err := coding.Choose(coding.MBCR, n, m, 0, 0)
		try(placement.Fixed(spec), err)
	}
	return best
}

// parity returns the bytes that stripes take beside usable bytes of data, once they have filled the disks.
func parity(rule placement.Rule, usable int64, infos []disk.Info) int64 {
	var room []placement.Room
	for i, info := range infos {
		room = append(room, placement.Room{ID: placement.MemberID(i + 1), Bytes: info.Free})
	}
	var data, all float64
	for _, l := range rule.Layers(rule.Fold(room)) {
		data += float64(l.Depth) * float64(l.Code.Sources()) / float64(l.Code.Alpha())
		all += float64(l.Depth) * float64(l.Code.N)
	}
	if data == 0 {
		return 0
	}
	return int64(float64(usable) * (all/data - 1))
}

func newOption(rule placement.Rule, pile pile) (Option, error) {
	spec := rule.Code
	o := Option{
		Code: spec.Kind.String(), Name: spec.String(), Width: spec.N, AutoWidth: rule.Auto, Tolerate: spec.Tolerance(),
		Usable: blockstore.UsableWith(rule, pile.infos), Flags: flags(rule),
	}
	o.Parity = parity(rule, o.Usable, pile.infos)
	o.Unused = max(0, pile.free()-o.Usable-o.Parity)
	code, err := coding.New(spec)
	if err != nil || spec.Tolerance() == 0 { // nothing can be rebuilt
		return o, err
	}
	var ones, twos []coding.Set
	for i := range spec.N {
		ones = append(ones, coding.Set(0).With(i))
		for j := range i {
			twos = append(twos, coding.Set(0).With(i).With(j))
		}
	}
	o.ReadsOne, err = meanReads(code, spec, ones)
	if err == nil && spec.Tolerance() >= 2 {
		o.ReadsTwo, err = meanReads(code, spec, twos)
	}
	return o, err
}

// maxLosses is all the pairs in the widest default code. Planning wider ones is slow, so those are sampled.
const maxLosses = placement.DefaultWidth * (placement.DefaultWidth - 1) / 2

// meanReads averages over the losses, as roles rotate over the disks.
func meanReads(code *coding.Code, spec coding.Spec, losses []coding.Set) (float64, error) {
	if len(losses) > maxLosses {
		rand.New(rand.NewPCG(0, 0)).Shuffle(len(losses), func(i, j int) { losses[i], losses[j] = losses[j], losses[i] })
		losses = losses[:maxLosses/2]
	}
	var read, rebuilt int
	for _, lost := range losses {
		plan, err := code.Repair(lost, coding.Set(1<<uint64(spec.N)-1)&^lost, coding.Auto)
		if err != nil {
			return 0, err
		}
		read, rebuilt = read+len(plan.Inputs()), rebuilt+len(plan.Outputs())
	}
	return float64(read) / float64(rebuilt), nil
}
