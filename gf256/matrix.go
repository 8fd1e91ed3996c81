package gf256

import "slices"

// Matrix is a list of rows of equal length.
type Matrix [][]byte

// NewMatrix returns the matrix whose entries are given by at.
func NewMatrix(rows, cols int, at func(row, col int) byte) Matrix {
	m := make(Matrix, rows)
	for r := range m {
		m[r] = make([]byte, cols)
		for c := range m[r] {
			m[r][c] = at(r, c)
		}
	}
	return m
}

// Identity returns the n × n identity matrix.
func Identity(n int) Matrix {
	return NewMatrix(n, n, func(r, c int) byte {
		if r == c {
			return 1
		}
		return 0
	})
}

// Combine returns the sum of m's rows, each times its weight: weights · m.
func (m Matrix) Combine(weights []byte) []byte {
	sum := make([]byte, len(m[0]))
	for r, w := range weights {
		addScaled(sum, w, m[r])
	}
	return sum
}

// Inverse returns the inverse of m, or false if m is singular or not square.
func (m Matrix) Inverse() (Matrix, bool) {
	var span Span
	for _, row := range m {
		if len(row) != len(m) || !span.Add(row) {
			return nil, false
		}
	}
	inverse := Identity(len(m))
	for r, unit := range inverse {
		inverse[r], _ = span.Express(unit)
	}
	return inverse, true
}

// Span is the space spanned by some vectors of equal length. Its basis is the
// vectors that Add accepted, in that order. The zero Span is empty.
type Span struct {
	echelon []echelonRow
}

// An echelonRow is 1 at its pivot and 0 at the pivots of all earlier rows.
type echelonRow struct {
	pivot   int
	vector  []byte
	weights []byte // of the basis vectors that sum to vector
}

// Add extends the basis by v and returns true, unless v is in the span already.
func (s *Span) Add(v []byte) bool {
	rest, weights := s.reduce(v)
	pivot := slices.IndexFunc(rest, nonzero)
	if pivot < 0 {
		return false
	}
	scale := []byte{Inv(rest[pivot])}
	s.echelon = append(s.echelon, echelonRow{
		pivot:   pivot,
		vector:  Matrix{rest}.Combine(scale),
		weights: Matrix{append(weights, 1)}.Combine(scale),
	})
	return true
}

// Express returns the weights of the basis vectors that sum to v, or false if
// v is outside the span.
func (s *Span) Express(v []byte) ([]byte, bool) {
	rest, weights := s.reduce(v)
	if slices.ContainsFunc(rest, nonzero) {
		return nil, false
	}
	return weights, true
}

// reduce splits v into a combination of the basis and a rest that is zero at every pivot.
func (s *Span) reduce(v []byte) (rest, weights []byte) {
	rest, weights = slices.Clone(v), make([]byte, len(s.echelon))
	for _, row := range s.echelon {
		c := rest[row.pivot]
		addScaled(rest, c, row.vector)
		addScaled(weights, c, row.weights)
	}
	return rest, weights
}

func nonzero(x byte) bool { return x != 0 }
