package gf256

import (
	"bytes"
	"math/rand/v2"
	"reflect"
	"slices"
	"testing"
)

// slowMul multiplies polynomials bit by bit, with no table.
func slowMul(a, b byte) (product byte) {
	for ; b != 0; b >>= 1 {
		product ^= a * (b & 1)
		a = a<<1 ^ 0x1d*(a>>7)
	}
	return product
}

func randomMatrix(r *rand.Rand, rows, cols int) Matrix {
	return NewMatrix(rows, cols, func(_, _ int) byte { return byte(r.Uint32()) })
}

func slowProduct(a, b Matrix) Matrix {
	return NewMatrix(len(a), len(b[0]), func(r, c int) (sum byte) {
		for i := range b {
			sum ^= slowMul(a[r][i], b[i][c])
		}
		return sum
	})
}

func panics(f func()) (did bool) {
	defer func() { did = recover() != nil }()
	f()
	return false
}

func TestField(t *testing.T) {
	for i := range 1 << 16 {
		a, b := byte(i>>8), byte(i)
		if got, want := Mul(a, b), slowMul(a, b); got != want {
			t.Fatalf("%d·%d = %d, want %d", a, b, got, want)
		}
		if a != 0 && slowMul(a, Inv(a)) != 1 {
			t.Fatalf("%d is not the inverse of %d", Inv(a), a)
		}
	}
	if !panics(func() { Inv(0) }) {
		t.Error("zero has an inverse")
	}
}

func TestInverse(t *testing.T) {
	for n := 1; n <= 32; n++ {
		cauchy := NewMatrix(n, n, func(r, c int) byte { return Inv(byte(r ^ (n + c))) })
		reversal := Identity(n)
		slices.Reverse(reversal)
		for _, m := range []Matrix{cauchy, reversal} {
			if inverse, ok := m.Inverse(); !ok || !reflect.DeepEqual(slowProduct(m, inverse), Identity(n)) {
				t.Fatalf("wrong inverse of %v", m)
			}
		}
	}
	for _, m := range []Matrix{{{0}}, {{1, 2}, {2, 4}}, {{1, 2}}, {{1}, {2}}} {
		if _, ok := m.Inverse(); ok {
			t.Errorf("%v has an inverse", m)
		}
	}
}

func TestSpan(t *testing.T) {
	r := rand.New(rand.NewPCG(1, 0))
	basis := randomMatrix(r, 5, 9)
	var span Span
	for i, v := range basis {
		if _, ok := span.Express(v); ok || !span.Add(v) {
			t.Fatalf("independent vector %d was in the span", i)
		}
		weights := randomMatrix(r, 1, i+1)
		sum := slowProduct(weights, basis[:i+1])[0]
		if !bytes.Equal(basis.Combine(weights[0]), sum) {
			t.Fatalf("wrong combination of %d rows", i+1)
		}
		if got, ok := span.Express(sum); !ok || !bytes.Equal(got, weights[0]) || span.Add(sum) {
			t.Fatalf("a combination by %v was expressed as %v, %t", weights[0], got, ok)
		}
	}
}

// checkKernel gives every buffer an alignment of its own, and guards on both sides.
func checkKernel(t *testing.T, r *rand.Rand, m Matrix, size int) {
	t.Helper()
	kernel, err := NewKernel(m)
	if err != nil {
		t.Fatal(err)
	}
	rows, cols := len(m), len(m[0])
	memory := randomMatrix(r, cols+rows, size+128)
	want, buffers, offsets := make(Matrix, len(memory)), make(Matrix, len(memory)), make([]int, len(memory))
	for i := range memory {
		offsets[i] = r.IntN(64)
		want[i], buffers[i] = bytes.Clone(memory[i]), memory[i][offsets[i]:][:size]
	}
	for i, row := range slowProduct(m, buffers[:cols]) {
		copy(want[cols+i][offsets[cols+i]:], row)
	}
	kernel.Apply(buffers)
	if !reflect.DeepEqual(memory, want) {
		t.Fatalf("the %d × %d kernel is wrong at length %d and offsets %v", rows, cols, size, offsets)
	}
}

func TestKernelAgreesWithReference(t *testing.T) {
	r := rand.New(rand.NewPCG(2, 0))
	// Every shape up to 10 × 10 has code of its own; larger ones are cut into those.
	sides, sizes := []int{1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 16, 23, 32}, []int{1, 31, 63, 64, 97, 129, 1023}
	if testing.Short() {
		sides, sizes = []int{1, 2, 3, 4, 10, 11}, []int{1, 97, 161}
	}
	for _, rows := range sides {
		for _, cols := range sides {
			for _, size := range sizes {
				checkKernel(t, r, randomMatrix(r, rows, cols), size)
			}
		}
	}
	checkKernel(t, r, randomMatrix(r, 2, 4), 1<<16+33)
}

// Kernels take shortcuts for weights of 0 and 1, and for a first row of ones.
func TestKernelWithTrivialWeights(t *testing.T) {
	r := rand.New(rand.NewPCG(3, 0))
	for rows := 1; rows <= 5; rows++ {
		for cols := 1; cols <= 12; cols++ {
			m := NewMatrix(rows, cols, func(_, _ int) byte { return byte(r.IntN(3)) })
			checkKernel(t, r, m, 231)
			m[0] = bytes.Repeat([]byte{1}, cols)
			checkKernel(t, r, m, 231)
		}
	}
}

func TestKernelRefusesMisuse(t *testing.T) {
	for _, m := range []Matrix{nil, {{}}, {{1, 2}, {3}}, {{1}, {2, 3}}, {make([]byte, 256)}} {
		if _, err := NewKernel(m); err == nil {
			t.Errorf("accepted the matrix %v", m)
		}
	}
	kernel, err := NewKernel(Matrix{{1, 2}})
	if err != nil {
		t.Fatal(err)
	}
	for _, buffers := range [][][]byte{{{1}, {2}}, {{1}, {2}, {3, 4}}, {{}, {}, {}}} {
		if !panics(func() { kernel.Apply(buffers) }) {
			t.Errorf("accepted the buffers %v", buffers)
		}
	}
}

func TestAddMultipleAgreesWithTheField(t *testing.T) {
	r := rand.New(rand.NewPCG(5, 0))
	for c := range 256 {
		size := 1 + r.IntN(300)
		m := randomMatrix(r, 2, size)
		want := slowProduct(Matrix{{1, byte(c)}}, m)[0]
		AddMultiple(m[0], byte(c), m[1])
		if !bytes.Equal(m[0], want) {
			t.Fatalf("%d times %d bytes is wrong", c, size)
		}
	}
}
