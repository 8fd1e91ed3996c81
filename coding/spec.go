package coding

import (
	"errors"
	"fmt"
	"strings"
)

// Kind is a family of codes. The numbers are part of the disk format.
type Kind uint8

// The families of codes.
const (
	RS   Kind = iota + 1 // Reed-Solomon
	MSCR                 // minimum-storage cooperative regenerating
	MBCR                 // minimum-bandwidth cooperative regenerating
	Clay                 // coupled-layer
)

const (
	minWidth = 2
	maxWidth = 32 // the bits of a Set
	maxAlpha = 256
)

var kindNames = [...]string{RS: "rs", MSCR: "mscr", MBCR: "mbcr", Clay: "clay"}

func (k Kind) known() bool { return k >= RS && k <= Clay }

// String returns the name that ParseKind accepts.
func (k Kind) String() string {
	if !k.known() {
		return fmt.Sprintf("code(%d)", uint8(k))
	}
	return kindNames[k]
}

// ParseKind returns the kind with the given name, in any case.
func ParseKind(name string) (Kind, error) {
	for k := RS; k.known(); k++ {
		if strings.EqualFold(name, k.String()) {
			return k, nil
		}
	}
	return 0, fmt.Errorf("unknown code %q: choose one of %s", name, strings.Join(kindNames[RS:], ", "))
}

// Spec names one code: a stripe has N shards, and any K of them hold all its data.
type Spec struct {
	Kind Kind
	N, K int
	// D is the number of helpers for each newcomer, and T the number of shards
	// repaired jointly. Both are zero unless Kind is MBCR.
	D, T int
}

// String returns a name such as "clay 4+2" or "mbcr 3+3 (d=4, t=2)".
func (s Spec) String() string {
	name := fmt.Sprintf("%v %d+%d", s.Kind, s.K, s.Tolerance())
	if s.Kind == MBCR {
		name += fmt.Sprintf(" (d=%d, t=%d)", s.D, s.T)
	}
	return name
}

// Tolerance returns the number of shards that a stripe can lose.
func (s Spec) Tolerance() int { return s.N - s.K }

// Alpha returns the number of sub-chunks in a shard of a valid Spec.
func (s Spec) Alpha() int {
	switch s.Kind {
	case MSCR:
		return s.K
	case MBCR:
		return 2*s.D + s.T - 1
	case Clay:
		return clayAlpha(s.N, s.Tolerance())
	default:
		return 1
	}
}

// clayAlpha returns m^⌈n/m⌉, or some number above maxAlpha if that is larger.
func clayAlpha(n, m int) int {
	alpha := 1
	for ; n > 0 && m > 1 && alpha <= maxAlpha; n -= m {
		alpha *= m
	}
	return alpha
}

// Sources returns the number of sub-chunks of data in a stripe of a valid Spec.
func (s Spec) Sources() int {
	if s.Kind == MBCR {
		return s.K * (2*s.D + s.T - s.K)
	}
	return s.K * s.Alpha()
}

// Validate returns nil if s names a code, and otherwise the rule that it breaks.
func (s Spec) Validate() error {
	if !s.Kind.known() {
		return fmt.Errorf("unknown code number %d", uint8(s.Kind))
	}
	if s == (Spec{Kind: RS, N: 1, K: 1}) {
		return nil // the data as it is, which Choose never gives
	}
	if err := validateShape(s.N, s.Tolerance()); err != nil {
		return err
	}
	if s.Kind != MBCR && (s.D != 0 || s.T != 0) {
		return fmt.Errorf("only mbcr takes a number of helpers or of joint repairs, %v does not", s.Kind)
	}
	return s.validateKind()
}

func validateShape(width, tolerance int) error {
	if width < minWidth || width > maxWidth {
		return fmt.Errorf("a code spans %d to %d disks, not %d", minWidth, maxWidth, width)
	}
	if tolerance < 1 || tolerance >= width {
		return fmt.Errorf("a code on %d disks tolerates at least 1 loss and at most %d, not %d", width, width-1, tolerance)
	}
	return nil
}

func (s Spec) validateKind() error {
	m := s.Tolerance()
	switch {
	case s.Kind == MSCR && (s.N < 4 || s.N%2 != 0):
		return fmt.Errorf("mscr needs an even number of disks, at least 4, not %d", s.N)
	case s.Kind == MSCR && m != s.K:
		return fmt.Errorf("mscr on %d disks tolerates exactly %d losses, not %d", s.N, s.N/2, m)
	case s.Kind == Clay && m < 2:
		return errors.New("clay needs a tolerance of at least 2")
	case s.Kind == Clay && s.Alpha() > maxAlpha:
		return fmt.Errorf("%v needs more than the limit of %d sub-chunks in a shard", s, maxAlpha)
	case s.Kind == MBCR && (s.T < 1 || s.T > m):
		return fmt.Errorf("mbcr %d+%d repairs 1 to %d disks jointly, not %d", s.K, m, m, s.T)
	case s.Kind == MBCR && (s.D < s.K || s.D > s.N-s.T):
		return fmt.Errorf("mbcr %d+%d that repairs %d jointly takes %d to %d helpers, not %d", s.K, m, s.T, s.K, s.N-s.T, s.D)
	}
	return nil
}
