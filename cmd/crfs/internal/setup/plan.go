package setup

import (
	"math/rand/v2"
	"slices"

	"crfs/blockstore"
	"crfs/coding"
	"crfs/internal/disk"
)

// An Option is one code on the disks at hand.
type Option struct {
	Code     string `json:"code"`
	Name     string `json:"name"`
	Width    int    `json:"width"`
	Tolerate int    `json:"tolerate"`
	Usable   int64  `json:"usable_bytes"`
	Parity   int64  `json:"parity_bytes"`
	Unused   int64  `json:"unused_bytes"` // neither of those: what no stripe can reach, and the reserves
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

	pile pile
}

// NewPlan compares the codes for disks that are given as directories or as sizes. It writes nothing.
// With keepFiles, the files in the directories are taken to move in.
func NewPlan(disksOrSizes []string, choice Choice, keepFiles bool) (Plan, error) {
	pile, err := newPile(disksOrSizes, keepFiles)
	if err != nil {
		return Plan{}, err
	}
	chosen, err := choice.spec(len(disksOrSizes))
	if err != nil {
		return Plan{}, err
	}
	plan := Plan{Disks: len(pile.infos), Free: pile.free(), Files: pile.files, pile: pile}
	for _, spec := range candidates(chosen, choice, pile.infos) {
		option, err := newOption(spec, pile)
		if err != nil {
			return Plan{}, err
		}
		option.Default = spec == chosen
		plan.Options = append(plan.Options, option)
	}
	return plan, nil
}

// candidates lists every code at the chosen width, at the tolerances worth a look, and a roomier width if there is one.
func candidates(chosen coding.Spec, choice Choice, infos []disk.Info) []coding.Spec {
	specs := []coding.Spec{chosen}
	add := func(spec coding.Spec, err error) {
		if err == nil && !slices.Contains(specs, spec) {
			specs = append(specs, spec)
		}
	}
	tolerances := []int{1, 2, 3, chosen.N / 2}
	if choice.Tolerate != 0 {
		tolerances = []int{choice.Tolerate}
	}
	for _, m := range tolerances {
		for _, kind := range []coding.Kind{coding.MSCR, coding.Clay, coding.RS, coding.MBCR} {
			if m < chosen.N-1 || kind == coding.RS { // a mirror is the same under any code
				add(coding.Choose(kind, chosen.N, m, 0, 0))
			}
		}
		if wide, err := coding.Choose(0, chosen.N, m, 0, 0); err == nil {
			add(roomiest(wide, infos), nil)
		}
	}
	add(roomiest(chosen, infos), nil)
	slices.SortStableFunc(specs, func(a, b coding.Spec) int { return a.Tolerance() - b.Tolerance() })
	return specs
}

// roomiest returns a narrower code of the same tolerance if that holds clearly more, and else spec.
func roomiest(spec coding.Spec, infos []disk.Info) coding.Spec {
	var kind coding.Kind
	if spec.Kind == coding.MBCR {
		kind = spec.Kind
	}
	best, most := spec, blockstore.Usable(spec, infos)
	for width := spec.N - 1; width > spec.Tolerance(); width-- {
		other, err := coding.Choose(kind, width, spec.Tolerance(), 0, 0)
		if err != nil {
			continue
		}
		if usable := blockstore.Usable(other, infos); usable > most+most/50 {
			best, most = other, usable
		}
	}
	return best
}

func newOption(spec coding.Spec, pile pile) (Option, error) {
	o := Option{
		Code: spec.Kind.String(), Name: spec.String(), Width: spec.N, Tolerate: spec.Tolerance(),
		Usable: blockstore.Usable(spec, pile.infos), Flags: flags(spec),
	}
	o.Parity = int64(float64(o.Usable) * (float64(spec.N*spec.Alpha())/float64(spec.Sources()) - 1))
	o.Unused = max(0, pile.free()-o.Usable-o.Parity)
	code, err := coding.New(spec)
	if err != nil {
		return o, err
	}
	var ones, twos []coding.Set
	for i := range spec.N {
		ones = append(ones, coding.Set(0).With(i))
		for j := range i {
			twos = append(twos, coding.Set(0).With(i).With(j))
		}
	}
	if o.ReadsOne, err = meanReads(code, spec, ones); err == nil && spec.Tolerance() >= 2 {
		o.ReadsTwo, err = meanReads(code, spec, twos)
	}
	return o, err
}

// maxLosses is all the pairs in the widest default code. Planning wider ones is slow, so those are sampled.
const maxLosses = maxDefaultWidth * (maxDefaultWidth - 1) / 2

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
