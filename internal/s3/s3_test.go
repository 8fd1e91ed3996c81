package s3

import (
	"errors"
	"fmt"
	"io/fs"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"crfs/internal/location"
	"crfs/test/buckets"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

var where = location.Location{Origin: location.Origin{Scheme: location.S3, Name: buckets.Name}, Path: "/p"}

func open(t *testing.T, timeout time.Duration) (*Bucket, *buckets.Mock) {
	buckets.UseKeys(t)
	m := buckets.NewMock(t)
	b, err := NewClient(Settings{Endpoint: m.URL}).Open(where, timeout)
	must(t, err)
	return b, m
}

func keysOf(t *testing.T, b *Bucket) (keys []string, err error) {
	err = b.List(t.Context(), "", false, func(e Entry) bool {
		keys = append(keys, e.Key)
		return true
	})
	slices.Sort(keys)
	return keys, err
}

func answer(status int, body string, header ...string) buckets.Fault {
	return func(w http.ResponseWriter, _ buckets.Request) bool {
		for pair := range slices.Chunk(header, 2) {
			w.Header().Set(pair[0], pair[1])
		}
		w.WriteHeader(status)
		fmt.Fprint(w, body)
		return true
	}
}

func refuse(status int, code string) buckets.Fault {
	return func(w http.ResponseWriter, _ buckets.Request) bool { return buckets.Refuse(w, status, code) }
}

func TestPassingFailuresAreRetriedOnEveryPage(t *testing.T) {
	for name, fault := range map[string]buckets.Fault{
		"throttled": refuse(503, "SlowDown"), "too many": answer(429, ""), "broken": refuse(500, "InternalError"), "proxy": answer(502, "<html>"),
		"cut short": answer(206, "x", "Content-Length", "4", "Content-Range", "bytes 1-4/5"),
		"dropped":   func(http.ResponseWriter, buckets.Request) bool { panic(http.ErrAbortHandler) },
	} {
		t.Run(name, func(t *testing.T) {
			b, m := open(t, time.Minute)
			want := []string{"a", "folder/"}
			m.Put("p/folder/inside", nil)
			m.Put("pp/outside", nil)
			for i := range 20 {
				want = append(want, fmt.Sprintf("k%02d", i))
				m.Put("p/"+want[len(want)-1], nil)
			}
			var count atomic.Int64
			m.Fail(func(w http.ResponseWriter, r buckets.Request) bool { return count.Add(1)%2 == 1 && fault(w, r) })
			must(t, b.Put(t.Context(), "a", []byte("hello")))
			bufs := [][]byte{make([]byte, 2), make([]byte, 9)}
			if n, err := b.Get(t.Context(), "a", 1, bufs...); err != nil || string(slices.Concat(bufs...)[:n]) != "ello" {
				t.Errorf("read %d bytes of %q: %v", n, bufs, err)
			}
			if got, err := keysOf(t, b); err != nil || !slices.Equal(got, want) {
				t.Errorf("listed %q: %v", got, err)
			}
			if u := b.client.Usage(); u.Retries == 0 || u.Lists < 4 || u.Sent < 5 || u.Received < 4 {
				t.Errorf("counted %+v", u)
			}
		})
	}
}

func TestARangeIsTakenOnlyIfTheReplySaysWhichItIs(t *testing.T) {
	b, m := open(t, 60*time.Millisecond)
	buf := make([]byte, 2)
	m.Fail(answer(200, "el", "Content-Range", "bytes 1-2/5", "ETag", "0"))
	if n, err := b.Get(t.Context(), "a", 1, buf); err != nil || string(buf[:n]) != "el" {
		t.Errorf("read %q: %v", buf[:n], err)
	}
	m.Fail(answer(200, "he", "ETag", "0"))
	if n, err := b.Get(t.Context(), "a", 1, buf); err == nil {
		t.Errorf("read %q", buf[:n])
	}
}

func TestSilenceIsRetried(t *testing.T) {
	b, m := open(t, 2*time.Second)
	var count atomic.Int64
	m.Fail(func(_ http.ResponseWriter, r buckets.Request) bool {
		if count.Add(1) == 1 {
			<-r.Context().Done()
		}
		return r.Context().Err() != nil
	})
	must(t, b.Put(t.Context(), "a", []byte("x")))
	if string(m.Get("p/a")) != "x" || count.Load() < 2 {
		t.Errorf("requests: %q", m.Requests())
	}
}

func TestOnlyTheServersWordIsAbsence(t *testing.T) {
	elsewhere := buckets.NewMock(t)
	for name, fault := range map[string]buckets.Fault{
		"denied": refuse(403, "AccessDenied"), "no bucket": refuse(404, "NoSuchBucket"), "bare 404": answer(404, "not found"),
		"down": refuse(503, "SlowDown"), "portal": answer(200, "<html>log in</html>"), "empty": answer(200, ""),
		"redirect":    answer(307, "", "Location", elsewhere.URL+"/"+buckets.Name),
		"no token":    answer(200, "<ListBucketResult><IsTruncated>true</IsTruncated></ListBucketResult>"),
		"same token":  answer(200, "<ListBucketResult><IsTruncated>true</IsTruncated><NextContinuationToken>a</NextContinuationToken></ListBucketResult>"),
		"other range": answer(206, "x", "Content-Range", "bytes 3-3/9"),
	} {
		t.Run(name, func(t *testing.T) {
			b, m := open(t, 60*time.Millisecond)
			m.Fail(fault)
			_, read := b.Get(t.Context(), "a", 0, make([]byte, 1))
			_, listed := keysOf(t, b)
			for _, err := range []error{read, listed, b.Put(t.Context(), "a", nil)} {
				if err == nil || errors.Is(err, fs.ErrNotExist) || strings.Contains(err.Error(), buckets.KeyID) {
					t.Errorf("the error is %v", err)
				}
			}
			if n := len(m.Requests()); n > 3*maxTries || len(elsewhere.Requests()) > 0 {
				t.Errorf("%d requests, and elsewhere %q", n, elsewhere.Requests())
			}
		})
	}
	b, m := open(t, time.Minute)
	if _, err := b.Get(t.Context(), "a", 0, make([]byte, 1)); !errors.Is(err, fs.ErrNotExist) {
		t.Errorf("a missing key gives %v", err)
	}
	m.Fail(refuse(507, "XMinioStorageFull"))
	if err := b.Put(t.Context(), "a", nil); !errors.Is(err, syscall.ENOSPC) {
		t.Errorf("a full bucket gives %v", err)
	}
}

func TestCredentials(t *testing.T) {
	t.Setenv(KeyIDVariable, "")
	t.Setenv(SecretVariable, "")
	const both = "aws_access_key_id = id\naws_secret_access_key = hush\n"
	for _, c := range []struct {
		text  string
		mode  fs.FileMode
		fault string
	}{
		{both, 0o600, ""},
		{"[default]\n" + both + "[other]\naws_access_key_id = wrong\n", 0o400, ""},
		{"export AWS_ACCESS_KEY_ID=id\nAWS_SECRET_ACCESS_KEY='hush'", 0o600, ""},
		{both, 0o640, "chmod 600"},
		{both, 0o602, "chmod 600"},
		{"[other]\n" + both, 0o600, "needs the lines"},
		{"id:hush", 0o600, "needs the lines"},
		{both + "aws_secret_access_key = hush hush\n", 0o600, "no spaces"},
	} {
		file := filepath.Join(t.TempDir(), "keys")
		must(t, errors.Join(os.WriteFile(file, []byte(c.text), 0o600), os.Chmod(file, c.mode)))
		k, err := loadKeys(file)
		if said := fmt.Sprint(err); c.fault == "" && (err != nil || *k != keys{"id", "hush"}) || !strings.Contains(said, c.fault) || strings.Contains(said, "hush") {
			t.Errorf("%q with mode %o: %v", c.text, c.mode, err)
		}
	}
	for _, file := range []string{"", filepath.Join(t.TempDir(), "none"), t.TempDir()} {
		if _, err := loadKeys(file); err == nil || errors.Is(err, fs.ErrNotExist) {
			t.Errorf("the file %q gives %v", file, err)
		}
	}
}

func TestEndpointsAndLocationsHoldNoSecrets(t *testing.T) {
	buckets.UseKeys(t)
	for _, text := range []string{"", "hush", "ftp://hush", "http://id:hush@127.0.0.1", "http://id:hu/hush@127.0.0.1", "http://127.0.0.1/hush", "http://127.0.0.1?hush"} {
		if _, err := NewClient(Settings{Endpoint: text}).Open(where, time.Second); err == nil || strings.Contains(err.Error(), "hush") {
			t.Errorf("%q gives %v", text, err)
		}
	}
	for _, text := range []string{"s3://id:hush@photos", "S3://id:hu/hush@photos/p", "s3://photos/p?hush", "s3://", "s3://photos/../hush", "s3://photos/hush hush"} {
		if _, err := location.Parse(text); err == nil || strings.Contains(err.Error(), "hush") {
			t.Errorf("%q gives %v", text, err)
		}
	}
	for text, want := range map[string]string{"s3://photos": "s3://photos", "S3://photos/": "s3://photos", "s3://photos//a/./b/": "s3://photos/a/b"} {
		if l, err := location.Parse(text); err != nil || l.String() != want {
			t.Errorf("%q is %q: %v", text, l, err)
		}
	}
}
