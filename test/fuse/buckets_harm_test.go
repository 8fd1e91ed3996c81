package fuse_test

import (
	"fmt"
	"net/http"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"crfs/test/buckets"
)

// From its nth request on the daemon hears nothing, and is killed. What it had sent lands only after the next mount.
func TestBucketKeepsWhatWasSyncedThroughAKillAtAnyRequest(t *testing.T) {
	t.Parallel()
	m := buckets.NewMock(t)
	p := inBucket(t, m.URL).init().mount()
	synced := map[string][]byte{}
	for nth := range int64(6) {
		var count atomic.Int64
		var mu sync.Mutex
		var late []buckets.Request
		m.Fail(func(w http.ResponseWriter, r buckets.Request) bool {
			if count.Add(1) <= nth {
				return false
			}
			mu.Lock()
			defer mu.Unlock()
			late = append(late, r)
			return buckets.Refuse(w, http.StatusBadRequest, "GivenUp")
		})
		for i := 0; ; i++ {
			name, data := fmt.Sprint(nth, "-", i), randomBytes(uint64(i), []int{kib, 1100 * kib}[i%2])
			if writeDurably(p.path(name), data) != nil {
				break
			}
			synced[name] = data
		}
		p.kill()
		m.Fail(nil)
		p.mount()
		mu.Lock()
		for _, r := range late {
			if r.Verb == "PUT" {
				m.Put(r.Key, r.Data)
			}
		}
		mu.Unlock()
	}
	p.unmount()
	heir := inBucket(t, m.URL).importBucket().mount()
	for name, data := range synced {
		expectFile(t, heir.path(name), data)
	}
	heir.run("scrub").exits(exitOK)
	if len(synced) == 0 {
		t.Error("nothing was synced")
	}
}

func TestBucketPrefixesMayShareAStemButNotNest(t *testing.T) {
	t.Parallel()
	m := buckets.NewMock(t)
	inBucket(t, m.URL).init()
	keys := len(m.Keys(""))
	for inside, says := range map[string]string{bucketPath + "/checkpoints": "lies inside", bucketPath + "/a/b": "lies inside", "s3://photos/home": "not empty"} {
		p := inBucket(t, m.URL)
		p.ownFeatures = true
		if r := p.run("init", "--index", p.index, inside).says(says); r.code == exitOK || len(m.Keys("")) != keys {
			t.Fatalf("init %s: exit code %d, and the bucket holds %q", inside, r.code, m.Keys(""))
		}
	}
	m.Fail(func(w http.ResponseWriter, r buckets.Request) bool {
		return !strings.HasPrefix(r.Key, "home/pool2/") && buckets.Refuse(w, http.StatusForbidden, "AccessDenied")
	})
	p := inBucket(t, m.URL)
	p.disks = []string{bucketPath + "2"}
	p.init()
	m.Fail(nil)
}
