package gf256

import (
	"errors"
	"fmt"
	"slices"

	"github.com/klauspost/reedsolomon"
)

// maxBuffers is where reedsolomon moves to another field and ignores the matrix.
const maxBuffers = 256

// Kernel multiplies one matrix with buffers, using the processor's vector
// instructions. It is safe for concurrent use.
type Kernel struct {
	encoder reedsolomon.Encoder
}

// NewKernel prepares m, which must not be empty and may have at most 256 rows plus columns.
func NewKernel(m Matrix) (*Kernel, error) {
	if len(m) == 0 || len(m[0]) == 0 || len(m)+len(m[0]) > maxBuffers {
		return nil, fmt.Errorf("gf256: a kernel needs a matrix of 2 to %d rows plus columns", maxBuffers)
	}
	if slices.ContainsFunc(m, func(row []byte) bool { return len(row) != len(m[0]) }) {
		return nil, errors.New("gf256: the rows of a matrix differ in length")
	}
	encoder, err := reedsolomon.New(len(m[0]), len(m), reedsolomon.WithCustomMatrix(m),
		reedsolomon.WithMaxGoroutines(1), reedsolomon.WithInversionCache(false))
	if err != nil {
		return nil, fmt.Errorf("gf256: %w", err)
	}
	return &Kernel{encoder}, nil
}

// Apply takes one input buffer for each column, followed by one output buffer
// for each row, and sets the outputs to the matrix times the inputs. It panics
// unless all have the same, positive length. No output may overlap another buffer.
func (k *Kernel) Apply(buffers [][]byte) {
	if err := k.encoder.Encode(buffers); err != nil {
		panic("gf256: " + err.Error())
	}
}

// AddMultiple adds c·src to the front of dst, using the processor's vector instructions.
func AddMultiple(dst []byte, c byte, src []byte) {
	new(reedsolomon.LowLevel).GalMulSliceXor(c, src, dst[:len(src)])
}
