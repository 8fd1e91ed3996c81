package coding

import (
	"cmp"
	"fmt"
	"strings"
)

// maxDefaultAlpha keeps a sub-chunk of a default code large enough to be worth a seek.
const maxDefaultAlpha = 32

// Choose returns the code for stripes of width shards. Any other argument may
// be zero, for its default; helpers and joint are MBCR's D and T.
func Choose(kind Kind, width, tolerate, helpers, joint int) (Spec, error) {
	m := cmp.Or(tolerate, defaultTolerance(kind, width))
	if err := validateShape(width, m); err != nil {
		return Spec{}, err
	}
	spec := withDefaults(cmp.Or(kind, defaultKind(width, m)), width, m, helpers, joint)
	if err := spec.Validate(); err != nil {
		return Spec{}, fmt.Errorf("%w; possible on %d disks: %s", err, width, possible(width, tolerate))
	}
	return spec, nil
}

func defaultTolerance(kind Kind, width int) int {
	switch {
	case kind == MSCR:
		return width / 2
	case width < 4:
		return 1
	default:
		return 2
	}
}

func defaultKind(n, m int) Kind {
	switch k := n - m; {
	case m == 1 || k == 1: // no code repairs these with fewer reads
		return RS
	case k == m:
		return MSCR
	case clayAlpha(n, m) <= maxDefaultAlpha:
		return Clay
	default:
		return RS
	}
}

func withDefaults(kind Kind, n, m, helpers, joint int) Spec {
	s := Spec{Kind: kind, N: n, K: n - m, D: helpers, T: joint}
	if kind == MBCR {
		s.T = cmp.Or(joint, max(1, min(2, m, n-helpers)))
		s.D = cmp.Or(helpers, n-s.T)
	}
	return s
}

// possible lists the codes that Choose accepts for this width and tolerance.
func possible(width, tolerate int) string {
	var names []string
	for kind := RS; kind.known(); kind++ {
		s := withDefaults(kind, width, cmp.Or(tolerate, defaultTolerance(kind, width)), 0, 0)
		if s.Validate() == nil {
			names = append(names, s.String())
		}
	}
	return strings.Join(names, ", ")
}
