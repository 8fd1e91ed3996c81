package s3

import (
	"cmp"
	"crypto/tls"
	"encoding/xml"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"time"

	"crfs/internal/quote"
)

type kind int

const (
	passing kind = iota // another try may succeed
	lasting
	denied
	missing
	full
	pastEnd
)

// An Error is why a request failed. Its text is fit for a log, and holds no key.
// It is fs.ErrNotExist for a missing key, and ENOSPC for a full bucket. Any other wraps nothing.
type Error struct {
	text       string
	kind       kind
	retryAfter time.Duration
}

func (e *Error) Error() string { return e.text }

func (e *Error) Unwrap() error {
	return map[kind]error{missing: fs.ErrNotExist, full: syscall.ENOSPC}[e.kind]
}

// Denied reports a request that the credentials do not allow.
func Denied(err error) bool { return is(err, denied) }

func is(err error, k kind) bool {
	e, ok := errors.AsType[*Error](err)
	return ok && e.kind == k
}

func undialled(err error) bool {
	op, ok := errors.AsType[*net.OpError](err)
	return ok && op.Op == "dial"
}

// explain returns any failure of a try as an Error.
func (b *Bucket) explain(err error) *Error {
	if e, ok := errors.AsType[*Error](err); ok {
		return e
	}
	e := &Error{text: fmt.Sprintf("%s: %s", b.endpoint.Host, b.printable(err.Error()))}
	if _, untrusted := errors.AsType[*tls.CertificateVerificationError](err); untrusted {
		e.kind = lasting
	}
	return e
}

func (b *Bucket) printable(text string) string {
	text = b.keys.hide(text)
	return quote.Safe(text[:min(len(text), 300)])
}

var (
	passingCodes = []string{"SlowDown", "RequestTimeout", "OperationAborted", "IncompleteBody", "BadDigest", "XAmzContentSHA256Mismatch"}
	fullCodes    = []string{"QuotaExceeded", "XMinioAdminBucketQuotaExceeded", "XMinioStorageFull"}
	// Garage and Backblaze B2 tell of a full bucket only in the words of a 403.
	fullWords = []string{"quota is reached", "storage cap exceeded"}
)

// refusal reads a reply that reports a failure of a request that was signed for region.
func (b *Bucket) refusal(reply *http.Response, body io.Reader, region string) error {
	var said struct{ Code, Message, Region string }
	text, err := io.ReadAll(io.LimitReader(body, 64<<10))
	if err != nil {
		return err
	}
	_ = xml.Unmarshal(text, &said) // a proxy's page has no code, and then the status must do
	status := reply.StatusCode
	seconds, _ := strconv.ParseUint(reply.Header.Get("Retry-After"), 10, 16)
	e := &Error{kind: lasting, retryAfter: time.Duration(seconds) * time.Second}
	e.text = fmt.Sprintf("%s answers %d %s", b.endpoint.Host, status, b.printable(cmp.Or(said.Code, http.StatusText(status))))
	if said.Message != "" {
		e.text += " (" + b.printable(said.Message) + ")"
	}
	mentions := func(words string) bool { return strings.Contains(strings.ToLower(said.Message), words) }
	switch {
	case status == http.StatusNotFound && said.Code == "NoSuchKey":
		e.kind = missing
	case said.Code == "NoSuchBucket":
		e.text += fmt.Sprintf("; make the bucket %q there, or correct its name", b.name)
	case status == http.StatusRequestedRangeNotSatisfiable:
		e.kind = pastEnd
	case status == http.StatusInsufficientStorage || slices.Contains(fullCodes, said.Code) || slices.ContainsFunc(fullWords, mentions):
		e.kind = full
	case status/100 == 3:
		e.text += "; crfs follows no redirect, so set s3.endpoint to the bucket's own server"
	case status == http.StatusBadRequest && said.Region != region && CheckRegion(said.Region) == nil && strings.Contains(said.Code, "Authorization"):
		b.client.region.Store(&said.Region)
		e.kind = passing
	case status >= 500 && status != http.StatusNotImplemented, status == http.StatusTooManyRequests, status == http.StatusRequestTimeout, slices.Contains(passingCodes, said.Code):
		e.kind = passing
	case said.Code == "RequestTimeTooSkewed":
		e.text += "; set this host's clock"
	case status == http.StatusForbidden || status == http.StatusUnauthorized:
		e.kind, e.text = denied, e.text+"; check the credentials, and their rights to the bucket"
	}
	return e
}
