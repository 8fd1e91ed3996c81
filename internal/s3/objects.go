package s3

import (
	"context"
	"encoding/xml"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"strings"
)

var errNotS3 = errors.New("its answer is not that of an S3 server; check s3.endpoint")

// Put makes an object durable. Nobody may change data afterwards.
func (b *Bucket) Put(ctx context.Context, key string, data []byte) error {
	return b.do(ctx, request{method: http.MethodPut, key: key, body: data, count: &b.client.puts, take: func(reply *http.Response, _ io.Reader) error {
		if reply.Header.Get("ETag") == "" {
			return errNotS3
		}
		return nil
	}})
}

// Delete succeeds if the object is not there.
func (b *Bucket) Delete(ctx context.Context, key string) error {
	err := b.do(ctx, request{method: http.MethodDelete, key: key, count: &b.client.deletes, take: func(*http.Response, io.Reader) error { return nil }})
	if is(err, missing) {
		return nil
	}
	return err
}

// Get fills bufs from off on. It returns fewer bytes than they hold, with a nil error, only at the object's end.
func (b *Bucket) Get(ctx context.Context, key string, off int64, bufs ...[]byte) (n int, err error) {
	var want int64
	for _, buf := range bufs {
		want += int64(len(buf))
	}
	if want == 0 {
		return 0, nil
	}
	span := fmt.Sprintf("bytes=%d-%d", off, off+want-1)
	err = b.do(ctx, request{method: http.MethodGet, key: key, span: span, count: &b.client.gets, take: func(reply *http.Response, body io.Reader) error {
		offered, err := extent(reply, off, want)
		if err != nil {
			return err
		}
		n = int(offered)
		for _, buf := range bufs {
			buf = buf[:min(int64(len(buf)), offered)]
			if _, err := io.ReadFull(body, buf); err != nil {
				return fmt.Errorf("its answer was cut short: %w", err)
			}
			offered -= int64(len(buf))
		}
		return nil
	}})
	switch {
	case is(err, pastEnd):
		return 0, nil
	case err != nil:
		return 0, err
	}
	return n, nil
}

// extent returns how many of the wanted bytes a reply has. It fails unless that shows which they are.
func extent(reply *http.Response, off, want int64) (int64, error) {
	// The status tells nothing: rclone sends a range with 200.
	if span := reply.Header.Get("Content-Range"); span != "" || off > 0 {
		var first, last, size int64
		_, err := fmt.Sscanf(span, "bytes %d-%d/%d", &first, &last, &size)
		if err != nil || first != off || last < first || last+1 != min(off+want, size) {
			return 0, errors.New("it answers with another range than was asked for")
		}
		return last + 1 - first, nil
	}
	if reply.ContentLength < 0 || reply.Header.Get("ETag") == "" {
		return 0, errNotS3
	}
	return min(want, reply.ContentLength), nil
}

// An Entry is an object, or with a Key that ends in a slash a folder.
type Entry struct {
	Key  string
	Size int64
}

const (
	maxPage  = 8 << 20 // bytes
	maxPages = 1000    // each has up to a thousand entries
)

// List gives visit each entry whose key begins with prefix, until it returns false. Unless deep is set, one folder stands for all that is in it.
// What it has visited is the whole truth only if it returns nil.
func (b *Bucket) List(ctx context.Context, prefix string, deep bool, visit func(Entry) bool) error {
	query := url.Values{"list-type": {"2"}, "prefix": {b.prefix + prefix}}
	if !deep {
		query.Set("delimiter", "/")
	}
	for range maxPages {
		p, err := b.page(ctx, query)
		if err != nil {
			return err
		}
		for _, folder := range p.CommonPrefixes {
			p.Contents = append(p.Contents, Entry{Key: strings.TrimSuffix(folder.Prefix, "/") + "/"})
		}
		for _, e := range p.Contents {
			key, inside := strings.CutPrefix(e.Key, b.prefix)
			// Some programs mark a folder with an object of its own name.
			if inside && strings.HasPrefix(key, prefix) && key != prefix && !visit(Entry{key, max(0, e.Size)}) {
				return nil
			}
		}
		if !*p.IsTruncated {
			return nil
		}
		query.Set("continuation-token", p.NextContinuationToken)
	}
	return &Error{text: fmt.Sprintf("%s lists more than %d pages of %q", b.endpoint.Host, maxPages, b.prefix+prefix), kind: lasting}
}

type page struct {
	XMLName               xml.Name `xml:"ListBucketResult"`
	IsTruncated           *bool
	NextContinuationToken string
	Contents              []Entry
	CommonPrefixes        []struct{ Prefix string }
}

func (b *Bucket) page(ctx context.Context, query url.Values) (p page, err error) {
	err = b.do(ctx, request{method: http.MethodGet, query: query, count: &b.client.lists, take: func(_ *http.Response, body io.Reader) error {
		text, err := io.ReadAll(io.LimitReader(body, maxPage))
		if err != nil {
			return fmt.Errorf("its listing was cut short: %w", err)
		}
		p = page{}
		if xml.Unmarshal(text, &p) != nil || p.IsTruncated == nil {
			return errNotS3
		}
		if *p.IsTruncated && (p.NextContinuationToken == "" || p.NextContinuationToken == query.Get("continuation-token")) {
			return errors.New("its listing stops short, and does not say where to go on")
		}
		return nil
	}})
	if e, ok := errors.AsType[*Error](err); ok && e.kind == missing { // a listing names no key
		e.kind = lasting
	}
	return p, err
}
