// Package placement answers where shards should be: which code and members a new stripe gets, what
// margin a stripe has, what it needs, and how much data the members hold. Its functions are pure.
package placement

import (
	"errors"
	"fmt"

	"crfs/coding"
)

// DefaultWidth bounds how many disks one read of a stripe wakes, unless the owner fixes a greater width.
const DefaultWidth = 12

// A Rule is a pool's choice of codes.
type Rule struct {
	// Code is that of every stripe or, with Auto, that of the widest.
	Code coding.Spec
	// Auto makes each stripe span the members that have room, at Code's tolerance.
	Auto bool
	// Kind, with Auto, is the code for each width that can take it. 0 gives each width its best.
	Kind coding.Kind
	// SurviveDomain lets no stripe have more shards in one domain than it tolerates. Over derives the Spreading for that.
	SurviveDomain bool
	Spreading     Spreading
}

// Fixed returns the rule that gives every stripe one code.
func Fixed(code coding.Spec) Rule { return Rule{Code: code} }

// Auto returns the automatic rule for a pool of so many disks. kind and tolerate may be zero, for their defaults.
func Auto(kind coding.Kind, disks, tolerate int) (Rule, error) {
	if kind == coding.MSCR || kind == coding.MBCR {
		return Rule{}, errors.New(kind.String() + " needs a fixed width; give a number, or leave the code to crfs")
	}
	code, err := coding.Choose(kind, widest(disks, tolerate), tolerate, 0, 0)
	if err != nil {
		return Rule{}, err
	}
	return Rule{Code: code, Auto: true, Kind: kind}.For(disks), nil
}

// widest leaves a high tolerance as much data as parity.
func widest(disks, tolerate int) int { return min(disks, max(DefaultWidth, 2*tolerate)) }

// For returns the rule once the pool has so many members, not counting those that are leaving.
func (r Rule) For(members int) Rule {
	if r.Auto {
		m := r.Code.Tolerance()
		r.Code = r.codeAt(max(r.Narrowest(), widest(r.Spreading.width(members, m), m)))
	}
	return r
}

// Narrowest returns the fewest members that take a stripe at the full tolerance.
func (r Rule) Narrowest() int {
	if r.Auto {
		return r.Code.Tolerance() + 1
	}
	return r.Code.N
}

// At returns the code of a new stripe when so many members have room. With too few it is the
// narrowest code, some of whose shards then have no member: the tolerance is never lowered.
func (r Rule) At(members int) coding.Spec {
	if !r.Auto {
		return r.Code
	}
	return r.codeAt(max(r.Narrowest(), min(members, r.Code.N)))
}

// Narrowed returns the rule that keeps r's tolerance on fewer members, for when too few have room for r's code.
func (r Rule) Narrowed() Rule {
	if !r.Auto && r.Code.Kind == coding.RS {
		r.Kind = coding.RS
	}
	r.Auto = true
	return r
}

func (r Rule) codeAt(n int) coding.Spec {
	m := r.Code.Tolerance()
	code, err := coding.Choose(r.Kind, n, m, 0, 0)
	if err != nil || code.K == 1 { // a mirror is the same under any code
		code, _ = coding.Choose(0, n, m, 0, 0) // every shape has a best code
	}
	return code
}

// Allows reports whether a stripe with this code may stay as it is.
func (r Rule) Allows(code coding.Spec) bool {
	if !r.Auto {
		return code == r.Code
	}
	return code.Tolerance() == r.Code.Tolerance() && code == r.codeAt(code.N)
}

// String returns a name such as "clay 4+2" or "auto width, up to clay 4+2".
func (r Rule) String() string {
	if r.Auto {
		return fmt.Sprintf("auto width, up to %v", r.Code)
	}
	return r.Code.String()
}
