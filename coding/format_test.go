package coding

import (
	"bytes"
	"crypto/sha256"
	"encoding/hex"
	"fmt"
	"os"
	"slices"
	"strings"
	"testing"

	"crfs/gf256"
)

// goldenShards encodes the one-byte sources (37·i + 11) mod 256.
func goldenShards(spec Spec) [][]byte {
	sources := make([][]byte, spec.Sources())
	for i := range sources {
		sources[i] = []byte{byte(37*i + 11)}
	}
	return encodeStripe(spec, sources).firstColumn()
}

// firstColumn returns the first byte of each sub-chunk, by shard and then index.
func (s *stripe) firstColumn() gf256.Matrix {
	return gf256.NewMatrix(s.spec.N, s.alpha, func(shard, index int) byte { return s.chunks[Sub{shard, index}][0] })
}

// The vectors are the disk format. If this test fails, existing pools are unreadable.
func TestGoldenVectors(t *testing.T) {
	t.Parallel()
	vectors := 0
	for line := range strings.Lines(string(must(os.ReadFile("testdata/golden.txt")))) {
		if strings.HasPrefix(line, "#") {
			continue
		}
		var name, want string
		var spec Spec
		must(fmt.Sscan(line, &name, &spec.N, &spec.K, &spec.D, &spec.T, &want))
		if spec.Kind = must(ParseKind(name)); testing.Short() && spec.N > 12 {
			continue
		}
		stripe := bytes.Join(goldenShards(spec), nil)
		got := hex.EncodeToString(stripe)
		if strings.HasPrefix(want, "sha256:") {
			got = fmt.Sprintf("sha256:%x", sha256.Sum256(stripe))
		}
		if vectors++; got != want {
			t.Errorf("%v encodes to\n%s, want\n%s", spec, got, want)
		}
	}
	if vectors == 0 {
		t.Error("no vectors")
	}
}

// The definitions below restate docs/dev/codes.md with no use of the planner.
func TestEncodingMeetsTheDefinitions(t *testing.T) {
	t.Parallel()
	specs := smallShapes()
	if !testing.Short() {
		specs = append(specs, largestShapes...)
		for k := 5; k < maxWidth/2; k++ {
			specs = append(specs, Spec{Kind: MSCR, N: 2 * k, K: k})
		}
	}
	holds := map[Kind]func(Spec) bool{RS: holdsRS, MSCR: holdsMSCR, Clay: holdsClay, MBCR: holdsMBCR}
	for _, spec := range specs {
		if !holds[spec.Kind](spec) {
			t.Errorf("%v differs from its definition", spec)
		}
	}
}

func isRSWord(word []byte, k int) bool {
	cauchy := func(j, i int) byte { return gf256.Inv(byte((k + j) ^ i)) }
	for j, parity := range word[k:] {
		for i, data := range word[:k] {
			scale := gf256.Mul(cauchy(0, 0), gf256.Inv(gf256.Mul(cauchy(0, i), cauchy(j, 0))))
			parity ^= gf256.Mul(gf256.Mul(cauchy(j, i), scale), data)
		}
		if parity != 0 {
			return false
		}
	}
	return true
}

func holdsRS(spec Spec) bool {
	return isRSWord(bytes.Join(newStripe(spec, 1).firstColumn(), nil), spec.K)
}

func holdsMSCR(spec Spec) bool {
	s := []int{2: 2, 4, 4, 8, 6, 8, 8, 12, 10, 12, 12, 16, 14, 16, 16}[spec.K]
	k, c := spec.K, newStripe(spec, 1).firstColumn()
	return slices.EqualFunc(c[k:], gf256.NewMatrix(k, k, func(j, r int) (sum byte) {
		for i := range k {
			sum ^= gf256.Mul(gf256.Mul(2, c[r][i])^c[i][r], gf256.Inv(byte(i^(s+j))))
		}
		return sum
	}), bytes.Equal)
}

func holdsClay(spec Spec) bool {
	m, shards := spec.Tolerance(), newStripe(spec, 1).firstColumn()
	zeros := slices.Repeat(gf256.Matrix{make([]byte, spec.Alpha())}, (m-spec.N%m)%m)
	c := slices.Concat(shards[:spec.K], zeros, shards[spec.K:])
	for z := range spec.Alpha() {
		var layer []byte
		for group, weight := 0, spec.Alpha()/m; weight > 0; group, weight = group+1, weight/m {
			for x := range m {
				u := c[group*m+x][z]
				if digit := z / weight % m; digit != x {
					u ^= gf256.Mul(2, c[group*m+digit][z+(x-digit)*weight])
				}
				layer = append(layer, u)
			}
		}
		if !isRSWord(layer, len(layer)-m) {
			return false
		}
	}
	return true
}

// holdsMBCR starts from a source matrix M, as the paper does.
func holdsMBCR(spec Spec) bool {
	n, k, d, t := spec.N, spec.K, spec.D, spec.T
	m := garbage(d, d+t, 4)
	for _, row := range m[k:] {
		clear(row[k:])
	}
	g := func(i, j int) byte {
		coefficients := make([]byte, d)
		for a, row := range m {
			coefficients[a] = evaluate(row, j%n)
		}
		return evaluate(coefficients, i%n)
	}
	want := gf256.NewMatrix(n, spec.Alpha(), func(i, index int) byte {
		if index < d+t {
			return g(i, i+index)
		}
		return g(i+1+(index-d-t+max(0, k-1-i))%(d-1), i)
	})
	var sources [][]byte
	for _, shard := range want[:k] {
		sources = slices.AppendSeq(sources, slices.Chunk(shard[:2*d+t-k], 1))
	}
	return slices.EqualFunc(encodeStripe(spec, sources).firstColumn(), want, bytes.Equal)
}

func evaluate(polynomial []byte, point int) (sum byte) {
	for _, c := range slices.Backward(polynomial) {
		sum = gf256.Mul(sum, byte(point)) ^ c
	}
	return sum
}
