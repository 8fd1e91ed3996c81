// Package remote makes calls to crfs serve on another host, and answers them there. It knows no operation:
// each is declared as an Op by the package that needs it. Each end takes the other's bytes for untrusted.
package remote

import (
	"context"
	"encoding/json"
	"fmt"
	"strconv"
	"sync"

	"crfs/internal/disk"
)

// Protocol is what both ends must speak. An operation may be added within it, but none changed.
const Protocol = 1

// The limits of a session. A client keeps to them, and an end that meets more hangs up.
const (
	// MaxBody is the most bytes beside one request or reply.
	MaxBody  = 128 << 20
	maxHead  = 1 << 20   // of a request or reply itself
	maxCalls = 1024      // that have not been answered
	maxHeld  = 256 << 20 // the bytes of their requests; and as many for the replies
)

// An Op is the name of an operation. Its request and reply travel as JSON, each with a Body beside it.
type Op[Request, Reply any] string

// Bodies are the bulk data of a call.
type Bodies struct {
	Send  [][]byte // is not read after the call has returned
	Limit int      // the longest body that the reply may have
	Got   Body     // that body
}

type requestHead[T any] struct {
	Op   string
	Args T
}

type replyHead[T any] struct {
	Result T      `json:",omitzero"`
	Err    *Error `json:",omitempty"`
}

// Call returns when the reply has come, or ctx or the session has ended. bodies may be nil.
// A handler's failure is an *Error. After any other it is unknown whether the operation was done.
func (op Op[Request, Reply]) Call(ctx context.Context, s *Session, args Request, bodies *Bodies) (none Reply, err error) {
	if bodies == nil {
		bodies = new(Bodies)
	}
	head, err := json.Marshal(requestHead[Request]{string(op), args})
	if err != nil {
		return none, err
	}
	answer, err := s.exchange(ctx, head, bodies.Send, bodies.Limit)
	if err != nil {
		return none, err
	}
	var reply replyHead[Reply]
	if err := json.Unmarshal(answer.head, &reply); err != nil {
		return none, s.Reject("its reply to " + string(op) + " is malformed")
	}
	if reply.Err != nil {
		return none, reply.Err
	}
	bodies.Got = answer.body
	return reply.Result, nil
}

// Handle has a server answer the operation, each call in a goroutine of its own. It must come before Serve.
// The context ends when the caller gives up, or the session ends.
func (op Op[Request, Reply]) Handle(s *Server, handler func(context.Context, *Call, Request) (Reply, error)) {
	s.handlers[string(op)] = func(ctx context.Context, call *Call, text json.RawMessage) (any, error) {
		var args Request
		if err := json.Unmarshal(text, &args); err != nil {
			return nil, fmt.Errorf("the request for %s is malformed: %w", op, err)
		}
		return handler(ctx, call, args)
	}
}

// A Name is a string that arrives byte for byte. JSON would change one that is not UTF-8.
type Name string

// MarshalText implements encoding.TextMarshaler.
func (n Name) MarshalText() ([]byte, error) {
	text := strconv.AppendQuote(nil, string(n))
	return text[1 : len(text)-1], nil
}

// UnmarshalText implements encoding.TextUnmarshaler.
func (n *Name) UnmarshalText(text []byte) error {
	name, err := strconv.Unquote(`"` + string(text) + `"`)
	*n = Name(name)
	return err
}

// A Body is bytes in blocks whose addresses suit direct I/O. All but the last have the same length, a multiple of the page size.
type Body [][]byte

const blockSize = 128 << 10

var blocks = sync.Pool{New: func() any { return (*[blockSize]byte)(disk.Buffer(blockSize)) }}

// NewBody returns size bytes with any content.
func NewBody(size int) (b Body) {
	for ; size > 0; size -= blockSize {
		b = append(b, newBlock(min(size, blockSize)))
	}
	return b
}

func newBlock(size int) []byte {
	if size > blockSize/4 {
		return blocks.Get().(*[blockSize]byte)[:size]
	}
	return disk.Buffer((size + disk.PageSize - 1) &^ (disk.PageSize - 1))[:size]
}

// Recycle gives the blocks back, once nothing uses them. It may be left out.
func (b Body) Recycle() {
	for _, block := range b {
		if cap(block) == blockSize {
			blocks.Put((*[blockSize]byte)(block[:blockSize]))
		}
	}
}

// Len returns the number of bytes.
func (b Body) Len() (n int) {
	for _, block := range b {
		n += len(block)
	}
	return n
}
