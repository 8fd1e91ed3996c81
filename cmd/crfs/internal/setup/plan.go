package setup

import (
	"errors"
	"fmt"
	"io/fs"
	"math"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"

	"github.com/dustin/go-humanize"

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
	Options []Option `json:"options"`
}

// NewPlan compares the codes for disks that are given as directories or as sizes. It writes nothing.
func NewPlan(disksOrSizes []string, choice Choice) (Plan, error) {
	chosen, err := choice.spec(len(disksOrSizes))
	if err != nil {
		return Plan{}, err
	}
	infos, err := measureOrParse(disksOrSizes)
	if err != nil {
		return Plan{}, err
	}
	plan := Plan{Disks: len(infos), Free: totalFree(infos)}
	for _, spec := range candidates(chosen, choice, infos) {
		option, err := newOption(spec, infos)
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

func newOption(spec coding.Spec, infos []disk.Info) (Option, error) {
	o := Option{
		Code: spec.Kind.String(), Name: spec.String(), Width: spec.N, Tolerate: spec.Tolerance(),
		Usable: blockstore.Usable(spec, infos), Flags: flags(spec),
	}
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

// maxSize keeps sums over all disks far from overflow.
const maxSize = 1 << 50

func measureOrParse(words []string) (infos []disk.Info, err error) {
	for i, word := range words {
		size, notSize := humanize.ParseBytes(word)
		info := disk.Info{Size: int64(size), Free: int64(size), Filesystem: math.MaxUint64 - uint64(i)}
		switch _, err := os.Lstat(word); {
		case !errors.Is(err, fs.ErrNotExist):
			if info, err = measure(word); err != nil {
				return nil, err
			}
		case notSize != nil:
			return nil, fmt.Errorf("%q is neither a directory nor a size such as 4TB or 500GiB", word)
		case size > maxSize:
			return nil, fmt.Errorf("%q is above the limit of 1 PiB for a disk", word)
		}
		infos = append(infos, info)
	}
	return infos, nil
}

func measure(path string) (disk.Info, error) {
	path, err := filepath.Abs(path)
	if err != nil {
		return disk.Info{}, err
	}
	dir, err := disk.OS{}.Open(path)
	if err != nil {
		return disk.Info{}, fmt.Errorf("cannot use %q: %w; a disk is given as a directory on its mounted filesystem", path, cause(err))
	}
	info, err := dir.Probe()
	return info, errors.Join(err, dir.Close())
}

func cause(err error) error {
	if pathErr, ok := errors.AsType[*fs.PathError](err); ok {
		return pathErr.Err
	}
	return err
}

func totalFree(infos []disk.Info) (free int64) {
	seen := map[uint64]bool{}
	for _, info := range infos {
		if !seen[info.Filesystem] {
			free += info.Free
		}
		seen[info.Filesystem] = true
	}
	return free
}
