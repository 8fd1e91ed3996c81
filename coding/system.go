package coding

import (
	"slices"

	"crfs/gf256"
)

// A symbol is a linear function of a stripe's data, as large as a sub-chunk.
// Some symbols are stored; the others exist only while a plan runs.
type symbol int32

// A localCode is a small linear code. Row i of its generator gives position i
// in terms of as many free variables as the code has dimensions.
type localCode struct {
	generator gf256.Matrix // at most 64 rows
	mds       bool         // whether every choice of dimension() rows is independent
}

func (l *localCode) dimension() int { return len(l.generator[0]) }

// systematic returns the code whose positions are its free variables and then
// their combinations by the rows of parity.
func systematic(parity gf256.Matrix, mds bool) *localCode {
	return &localCode{append(gf256.Identity(len(parity[0])), parity...), mds}
}

// coupling returns the code of (x, y, own·x + other·y, other·x + own·y). It is
// MDS as long as the two weights differ and neither is zero.
func coupling(own, other byte) *localCode {
	return systematic(gf256.Matrix{{own, other}, {other, own}}, true)
}

// A check says that some symbols form a word of a local code.
type check struct {
	code    *localCode
	symbols []symbol
}

// A place is one position in one check.
type place struct{ check, position int32 }

// A system is the checks that define a code. Its sparse form is what keeps
// plans fast: no plan multiplies by the dense generator.
type system struct {
	checks []check
	places [][]place // by symbol
	zeros  []symbol  // known to everyone to be zero
}

// A table is a rectangle of symbols.
type table [][]symbol

func (t table) column(c int) []symbol {
	column := make([]symbol, len(t))
	for r := range t {
		column[r] = t[r][c]
	}
	return column
}

func (s *system) newSymbol() symbol {
	s.places = append(s.places, nil)
	return symbol(len(s.places) - 1)
}

func (s *system) newTable(rows, cols int) table {
	t := make(table, rows)
	for r := range t {
		t[r] = make([]symbol, cols)
		for c := range t[r] {
			t[r][c] = s.newSymbol()
		}
	}
	return t
}

// require adds the check that symbols form a word of code.
func (s *system) require(code *localCode, symbols ...symbol) {
	for i, sym := range symbols {
		s.places[sym] = append(s.places[sym], place{int32(len(s.checks)), int32(i)})
	}
	s.checks = append(s.checks, check{code, symbols})
}

// clone returns a copy that can grow without changing s.
func (s *system) clone() *system {
	c := &system{slices.Clip(s.checks), slices.Clone(s.places), slices.Clip(s.zeros)}
	for i := range c.places {
		c.places[i] = slices.Clip(c.places[i])
	}
	return c
}
