package report

import "github.com/dustin/go-humanize"

// Buckets counts what this process has asked of the server of its buckets. Each try is a request.
type Buckets struct {
	Requests int64 `json:"requests"` // the next four together
	Gets     int64 `json:"get_requests"`
	Puts     int64 `json:"put_requests"`
	Lists    int64 `json:"list_requests"`
	Deletes  int64 `json:"delete_requests"`
	Retries  int64 `json:"retries"`
	Received int64 `json:"received_bytes"`
	Sent     int64 `json:"sent_bytes"`
}

// line is empty for a nil one.
func (b *Buckets) line() string {
	if b == nil {
		return ""
	}
	requests := Count(b.Requests, "request")
	if b.Retries > 0 {
		requests += " (" + humanize.Comma(b.Retries) + " of them retries)"
	}
	return field("bucket", requests, Bytes(b.Sent)+" sent", Bytes(b.Received)+" received")
}

// Unencrypted warns of a bucket that holds a pool's files in the clear.
func Unencrypted(bucket string) string {
	return "the pool is not encrypted, so whoever keeps " + Quote(bucket) + " can read its files and their names; only a pool made with --encrypt hides them"
}
