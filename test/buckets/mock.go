// Package buckets gives tests S3 servers on loopback: real ones, and a mock that fails on demand.
package buckets

import (
	"bytes"
	"encoding/xml"
	"fmt"
	"io"
	"maps"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"
)

// Every server has this bucket, and takes these keys, which are in the form that Garage asks for.
const (
	Name   = "photos"
	KeyID  = "GK0123456789abcdef01234567"
	Secret = "5ec2e75ec2e75ec2e75ec2e75ec2e75ec2e75ec2e75ec2e75ec2e75ec2e75ec2"
)

// Env returns the variables that lead crfs to a server, and no other.
func Env(endpoint string) []string {
	return []string{"AWS_ENDPOINT_URL=" + endpoint, "AWS_ACCESS_KEY_ID=" + KeyID, "AWS_SECRET_ACCESS_KEY=" + Secret, "AWS_REGION=", "AWS_SHARED_CREDENTIALS_FILE="}
}

// UseKeys puts the keys into the test's own environment.
func UseKeys(t testing.TB) {
	t.Setenv("AWS_ACCESS_KEY_ID", KeyID)
	t.Setenv("AWS_SECRET_ACCESS_KEY", Secret)
}

// A Store holds the objects of mocks. It fails the test if a key is put with two contents.
type Store struct {
	t       testing.TB
	mu      sync.Mutex
	objects map[string][]byte
}

// Keys returns the sorted keys that contain some text.
func (s *Store) Keys(containing string) []string {
	s.mu.Lock()
	defer s.mu.Unlock()
	return slices.DeleteFunc(slices.Sorted(maps.Keys(s.objects)), func(key string) bool { return !strings.Contains(key, containing) })
}

// Get returns an object, or nil.
func (s *Store) Get(key string) []byte {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.objects[key]
}

// Put makes an object.
func (s *Store) Put(key string, data []byte) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if old := s.objects[key]; old != nil && !bytes.Equal(old, data) {
		s.t.Errorf("%s is overwritten", key)
	}
	s.objects[key] = append([]byte{}, data...)
}

// Delete removes an object.
func (s *Store) Delete(key string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	delete(s.objects, key)
}

// A Request is what a Fault is shown.
type Request struct {
	*http.Request
	Verb, Key string // PUT, GET, DELETE or LIST; for that, the prefix
	Data      []byte
}

// A Fault reports whether it has answered a request in the mock's place.
type Fault func(http.ResponseWriter, Request) bool

// A Mock serves a Store. It checks no signature, knows no conditional write, and lists in short pages.
type Mock struct {
	*Store
	URL string

	mu       sync.Mutex
	fault    Fault
	unlisted func(key string) bool
	requests []string
}

const pageSize = 7

// NewMock serves an empty bucket until the test ends.
func NewMock(t testing.TB) *Mock { return (&Store{t: t, objects: map[string][]byte{}}).Serve() }

// Serve returns another way to the same objects, with faults of its own.
func (s *Store) Serve() *Mock {
	m := &Mock{Store: s}
	server := httptest.NewServer(http.HandlerFunc(m.serve))
	s.t.Cleanup(server.Close)
	m.URL = server.URL
	return m
}

// Fail has each later request shown to fault, which may be nil.
func (m *Mock) Fail(fault Fault) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.fault = fault
}

// Lag leaves keys out of listings. test may be nil.
func (m *Mock) Lag(test func(key string) bool) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.unlisted = test
}

// Requests returns the verb and key of all so far.
func (m *Mock) Requests() []string {
	m.mu.Lock()
	defer m.mu.Unlock()
	return slices.Clone(m.requests)
}

// Refuse answers as S3 does, and returns true.
func Refuse(w http.ResponseWriter, status int, code string) bool {
	w.WriteHeader(status)
	fmt.Fprintf(w, "<Error><Code>%s</Code><Message>it is so for %s</Message></Error>", code, KeyID)
	return true
}

func (m *Mock) serve(w http.ResponseWriter, plain *http.Request) {
	data, err := io.ReadAll(plain.Body)
	if err != nil {
		Refuse(w, http.StatusBadRequest, "IncompleteBody")
		return
	}
	bucket, key, _ := strings.Cut(plain.URL.Path[1:], "/")
	r := Request{plain, plain.Method, key, data}
	if key == "" {
		r.Verb, r.Key = "LIST", plain.FormValue("prefix")
	}
	m.mu.Lock()
	fault, unlisted := m.fault, m.unlisted
	m.requests = append(m.requests, r.Verb+" "+r.Key)
	m.mu.Unlock()
	switch object := m.Get(key); {
	case fault != nil && fault(w, r):
	case bucket != Name:
		Refuse(w, http.StatusNotFound, "NoSuchBucket")
	case r.Verb == "LIST":
		m.list(w, r, unlisted)
	case r.Verb == "PUT":
		m.Put(key, data)
		w.Header().Set("ETag", `"0"`)
	case r.Verb == "DELETE":
		m.Delete(key)
		w.WriteHeader(http.StatusNoContent)
	case object == nil:
		Refuse(w, http.StatusNotFound, "NoSuchKey")
	default:
		w.Header().Set("ETag", `"0"`)
		http.ServeContent(w, plain, "", time.Time{}, bytes.NewReader(object))
	}
}

func (m *Mock) list(w http.ResponseWriter, r Request, unlisted func(string) bool) {
	type object struct {
		Key  string
		Size int
	}
	type folder struct{ Prefix string }
	var page struct {
		XMLName               xml.Name `xml:"ListBucketResult"`
		IsTruncated           bool
		NextContinuationToken string
		Contents              []object
		CommonPrefixes        []folder
	}
	last := r.FormValue("continuation-token")
	for _, key := range m.Keys("") {
		rest, inside := strings.CutPrefix(key, r.Key)
		name := key
		if top, _, deeper := strings.Cut(rest, "/"); deeper && r.FormValue("delimiter") == "/" {
			name = r.Key + top + "/"
		}
		switch {
		case !inside || name <= last || unlisted != nil && unlisted(key):
			continue
		case len(page.Contents)+len(page.CommonPrefixes) == pageSize:
			page.IsTruncated, page.NextContinuationToken = true, last
			continue
		case name == key:
			page.Contents = append(page.Contents, object{key, len(m.Get(key))})
		default:
			page.CommonPrefixes = append(page.CommonPrefixes, folder{name})
		}
		last = name
	}
	_ = xml.NewEncoder(w).Encode(page) // the client may have given up
}
