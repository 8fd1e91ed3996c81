package s3

import (
	"bytes"
	"context"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"net/http"
	"net/url"
	"sync/atomic"
	"time"

	"github.com/minio/minio-go/v7/pkg/s3utils"
	"github.com/minio/minio-go/v7/pkg/signer"
)

const (
	maxTries     = 12
	firstPause   = 50 * time.Millisecond
	longestPause = 8 * time.Second
	// strangerTries are for a server that has never taken a connection, whose address may well be wrong.
	strangerTries = 3
)

// A request may be made any number of times.
type request struct {
	method, key string
	query       url.Values
	span        string // a Range header
	body        []byte // nobody changes it, as the transport may read on after a try is given up
	count       *atomic.Int64
	// take reads a reply that reports success. If it fails, the request is made again.
	take func(reply *http.Response, body io.Reader) error
}

// do tries until the request has been failing for the timeout. After an error it may still take effect.
func (b *Bucket) do(ctx context.Context, r request) error {
	sum := sha256.Sum256(r.body)
	var deadline time.Time
	for tries, pause := 1, firstPause; ; tries, pause = tries+1, min(2*pause, longestPause) {
		err := b.try(ctx, r, hex.EncodeToString(sum[:]))
		if err == nil {
			return nil
		}
		failure := b.explain(err)
		if deadline.IsZero() {
			deadline = time.Now().Add(b.timeout)
		}
		wait := max(pause/2+rand.N(pause/2), min(failure.retryAfter, b.timeout/2))
		if failure.kind != passing || ctx.Err() != nil || b.tries == 1 {
			return failure
		}
		if tries == b.tries || time.Until(deadline) < wait || tries >= strangerTries && !b.answered.Load() && undialled(err) {
			failure.text += fmt.Sprintf(" (tried %d times)", tries)
			return failure
		}
		select {
		case <-time.After(wait):
			b.client.retries.Add(1)
		case <-ctx.Done():
			return failure
		}
	}
}

// try is ended by silence, and not by slowness.
func (b *Bucket) try(ctx context.Context, r request, sum string) error {
	select {
	case b.client.slots <- struct{}{}:
		defer func() { <-b.client.slots }()
	case <-ctx.Done():
		return ctx.Err()
	}
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	patience := b.timeout / 2
	silence := time.AfterFunc(patience, func() { cancel(fmt.Errorf("no answer in %v", patience)) })
	defer silence.Stop()
	watched := func(from io.Reader, bytes *atomic.Int64) io.Reader {
		return &meter{from, func(n int) {
			bytes.Add(int64(n))
			silence.Reset(patience)
		}}
	}
	region := *b.client.region.Load()
	signed := b.sign(r, sum, region).WithContext(ctx)
	if len(r.body) > 0 {
		signed.Body = io.NopCloser(watched(bytes.NewReader(r.body), &b.client.sent))
	}
	r.count.Add(1)
	reply, err := b.client.direct.RoundTrip(signed)
	if err == nil {
		defer reply.Body.Close() //nolint:errcheck // it is only read
		b.answered.Store(true)
		err = b.receive(r, reply, watched(reply.Body, &b.client.received), region)
	}
	if _, told := errors.AsType[*Error](err); err != nil && !told && ctx.Err() != nil {
		return context.Cause(ctx)
	}
	return err
}

func (b *Bucket) receive(r request, reply *http.Response, body io.Reader, region string) error {
	if reply.StatusCode/100 != 2 {
		return b.refusal(reply, body, region)
	}
	if err := r.take(reply, body); err != nil {
		return err
	}
	_, _ = io.CopyN(io.Discard, body, 4096) // so that the connection can be used again
	return nil
}

func (b *Bucket) sign(r request, sum, region string) *http.Request {
	u := *b.endpoint
	u.Path, u.RawQuery = "/"+b.name, s3utils.QueryEncode(r.query)
	if r.key != "" {
		u.Path += "/" + b.prefix + r.key
	}
	u.RawPath = s3utils.EncodePath(u.Path)
	header := http.Header{"X-Amz-Content-Sha256": {sum}, "User-Agent": {"crfs"}}
	if r.span != "" {
		header.Set("Range", r.span)
	}
	if r.method == http.MethodPut {
		header.Set("Content-Type", "application/octet-stream")
	}
	plain := http.Request{Method: r.method, URL: &u, Host: u.Host, Header: header, ContentLength: int64(len(r.body))}
	return signer.SignV4(plain, b.keys.id, b.keys.secret, "", region)
}

// A meter tells of each read that makes progress.
type meter struct {
	from  io.Reader
	moved func(bytes int)
}

func (m *meter) Read(buf []byte) (int, error) {
	n, err := m.from.Read(buf)
	if n > 0 {
		m.moved(n)
	}
	return n, err
}
