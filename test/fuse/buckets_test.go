package fuse_test

import (
	"errors"
	"net/http"
	"os"
	"path"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"crfs/test/buckets"
	"crfs/test/output"
)

const bucketPath = "s3://" + buckets.Name + "/home/pool"

// inBucket returns a pool whose only disk is a prefix on the server.
func inBucket(t testing.TB, endpoint string) *pool {
	p := newPool(t)
	p.disks, p.env = []string{bucketPath}, append(p.env, buckets.Env(endpoint)...)
	return p
}

func (p *pool) importBucket() *pool {
	p.t.Helper()
	p.run("import", "--index", p.index, bucketPath).exits(exitOK)
	return p
}

func (p *pool) expectNoKeys(texts ...string) {
	p.t.Helper()
	config, _ := os.ReadFile(p.config) // missing if init has failed
	for _, text := range append(texts, p.log(), string(config)) {
		if strings.Contains(text, buckets.Secret) || strings.Contains(text, buckets.KeyID) {
			p.t.Errorf("a key shows in:\n%s", text)
		}
	}
}

// onEachServer runs body against each real one.
func onEachServer(t *testing.T, body func(*testing.T, *buckets.Server)) {
	t.Parallel()
	for name, start := range buckets.Servers {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			server := start(t)
			if ignores := server.IgnoresConditions(); ignores != (name == "garage") {
				t.Fatalf("%s ignores If-None-Match: %v", name, ignores)
			}
			body(t, server)
		})
	}
}

func TestBucketHoldsAPoolThroughACrashAndAFire(t *testing.T) {
	onEachServer(t, func(t *testing.T, server *buckets.Server) {
		p := inBucket(t, server.URL).init().mount()
		files := writeTree(t, p.path("kept"), 1, 20, 9*mib)
		check(t, writeDurably(p.path("last"), []byte("synced")))
		if b := p.status().Buckets; b == nil || b.Puts == 0 || b.Sent < mib {
			t.Errorf("status counts %+v", b)
		}
		p.kill()
		p.mount()
		expectFile(t, p.path("last"), []byte("synced"))
		check(t, writeDurably(p.path("last"), []byte("again")))
		p.run("scrub").exits(exitOK)
		p.unmount()

		heir := inBucket(t, server.URL).importBucket()
		out := filepath.Join(heir.dir, "out")
		heir.run("extract", out).exits(exitOK)
		expectTree(t, filepath.Join(out, "kept"), files)
		expectFile(t, filepath.Join(out, "last"), []byte("again"))

		heir.env = append(heir.env, "AWS_SECRET_ACCESS_KEY=wrong")
		heir.expectNoKeys(heir.run("status").says("403").output())
		heir.env = heir.env[:len(heir.env)-1]
		p.expectNoKeys()
	})
}

func TestBucketBehindAFastDisk(t *testing.T) {
	onEachServer(t, func(t *testing.T, server *buckets.Server) {
		p := inBucket(t, server.URL)
		fast := filepath.Join(p.dir, "ssd")
		check(t, os.Mkdir(fast, 0o755))
		p.init("--fast", fast).mount()
		p.waitRest()
		files := writeTree(t, p.path("kept"), 2, 20, 5*mib)
		p.expectUnsettled()
		p.settle()
		p.unmount()
		heir := inBucket(t, server.URL)
		check(t, os.Rename(fast, fast+".gone"))
		heir.run("import", "--index", heir.index, bucketPath)
		heir.mount("--read-only")
		expectTree(t, heir.path("kept"), files)
		heir.unmount()
		check(t, os.Rename(fast+".gone", fast))
	})
}

// asHost returns a prefix that runs a program under another host's name.
func asHost(name string) []string {
	return []string{"unshare", "--uts", "sh", "-c", "echo " + name + ` >/proc/sys/kernel/hostname && exec "$@"`, "-"}
}

// One host mounts a pool only once, so the first writer is dead here. The second cannot tell.
func TestBucketRefusesASecondHostUntilForced(t *testing.T) {
	needRoot(t)
	onEachServer(t, func(t *testing.T, server *buckets.Server) {
		first := inBucket(t, server.URL).init()
		second := inBucket(t, server.URL).importBucket()
		second.prefix = asHost("second")
		first.mount()
		check(t, writeDurably(first.path("a"), []byte("first")))
		first.kill()
		check(t, detach(first.mnt))

		second.mount()
		expectFile(t, second.path("a"), []byte("first"))
		if err := writeDurably(second.path("b"), nil); err == nil || !strings.Contains(second.status().ReadOnly, "--force") {
			t.Fatalf("the second host's write gives %v:\n%s", err, second.run("status").output())
		}
		second.remount("--force")
		check(t, writeDurably(second.path("b"), []byte("second")))
		second.unmount()

		first.mount() // one that has let go is followed without force
		expectFile(t, first.path("b"), []byte("second"))
		check(t, writeDurably(first.path("c"), nil))
		first.unmount()
	})
}

// takeOver leaves the claim of a host that is named heir.
func takeOver(m *buckets.Mock) {
	claims := m.Keys(".claimed")
	folder, last := path.Split(claims[len(claims)-1])
	const heir = "000000ff-ffffffffffffffff"
	m.Put(folder+heir+"-"+last[:len(heir)]+".claimed", []byte(`{"host":"heir","machine":"1","saw":"journal/x~`+heir+`-00000000"}`))
}

func TestBucketThatWasTakenOverTakesNoMoreWrites(t *testing.T) {
	t.Parallel()
	m := buckets.NewMock(t)
	p := inBucket(t, m.URL).init().mount()
	check(t, writeDurably(p.path("a"), []byte("first")))
	takeOver(m)
	if writeDurably(p.path("b"), []byte("late")) == nil {
		t.Error("the first host still writes")
	}
	p.waitStatus("the heir to be named", func(s output.Status) bool { return strings.Contains(s.ReadOnly+s.Disks[0].Detail, `"heir"`) })
	p.kill()
	check(t, detach(p.mnt))
}

func TestBucketJoinsAPoolOfDisksAndLeavesItEmpty(t *testing.T) {
	t.Parallel()
	m := buckets.NewMock(t)
	p := onDirs(t, 3)
	p.env = append(p.env, buckets.Env(m.URL)...)
	p.init().mount()
	p.run("disk add", "--fast", bucketPath).exits(exitFailed).says("cannot be a fast disk")
	p.run("disk add", bucketPath).exits(exitOK)
	data := randomBytes(6, 3*mib)
	check(t, writeDurably(p.path("a"), data))
	if s := p.status(); !s.NextScrub.IsZero() || len(m.Keys("journal/")) == 0 {
		t.Errorf("the next scrub is at %v, and the bucket holds %q", s.NextScrub, m.Keys(""))
	}
	p.run("disk remove", "--force", bucketPath).exits(exitOK)
	if s := p.status(); s.NextScrub.IsZero() || len(m.Keys("")) > 0 {
		t.Errorf("the next scrub is at %v, and the bucket holds %q", s.NextScrub, m.Keys(""))
	}
	p.remount()
	expectFile(t, p.path("a"), data)
}

func TestBucketHoldsABackup(t *testing.T) {
	onEachServer(t, func(t *testing.T, server *buckets.Server) {
		p := onDirs(t, 3)
		p.env = append(p.env, buckets.Env(server.URL)...)
		p.initWith("").mount()
		files := writeTree(t, p.path("kept"), 4, 20, 5*mib)
		p.run("backup add", "cloud", bucketPath).exits(exitOK).says("not encrypted")
		p.run("backup run").exits(exitOK)
		more := writeTree(t, p.path("more"), 5, 3, 100*kib)
		p.run("backup run").exits(exitOK)
		p.run("backup verify", "cloud").exits(exitOK)
		if b := p.status().Buckets; b == nil || b.Sent < mib || b.Received < mib {
			t.Errorf("status counts %+v", b)
		}
		heir := inBucket(t, server.URL)
		heir.ownFeatures = true
		heir.importBucket().mount("--read-only")
		expectTree(t, heir.path("kept"), files)
		expectTree(t, heir.path("more"), more)
	})
}

func TestBucketOfABackupNamesTheHostThatHoldsIt(t *testing.T) {
	t.Parallel()
	m := buckets.NewMock(t)
	p := onDirs(t, 3)
	p.env = append(p.env, buckets.Env(m.URL)...)
	p.init()
	p.run("backup add", "cloud", bucketPath).exits(exitOK)
	takeOver(m)
	if said := p.run("backup run").exits(exitFailed).says("heir").output(); strings.Contains(said, "delete its index") {
		t.Errorf("the advice would not help: %s", said)
	}
}

func TestBucketIsLeftAloneWhileIdleAndOutlastsAnOutage(t *testing.T) {
	t.Parallel()
	m := buckets.NewMock(t)
	p := inBucket(t, m.URL).init().set(`disk_timeout = "4s"`).mount()
	var count atomic.Int64
	m.Fail(func(w http.ResponseWriter, _ buckets.Request) bool {
		return count.Add(1)%4 == 0 && buckets.Refuse(w, http.StatusServiceUnavailable, "SlowDown")
	})
	data := randomBytes(3, 5*mib)
	check(t, writeDurably(p.path("a"), data))
	m.Fail(nil)
	p.remount()
	// Probes come each second, so a pool that made any would never be quiet for so long.
	waitFor(t, "a time without requests", func() bool {
		before := len(m.Requests())
		for range 3 {
			time.Sleep(time.Second)
			p.status()
			tool(t, "df", p.mnt)
			tool(t, "ls", "-l", p.mnt)
		}
		return len(m.Requests()) == before
	})
	if s := p.status(); !s.NextScrub.IsZero() || !slices.ContainsFunc(s.Notices, func(n string) bool { return strings.Contains(n, "s3.scrub") }) {
		t.Errorf("the next scrub is at %v, and the notices are %q", s.NextScrub, s.Notices)
	}
	p.run("status").says("requests", "received")

	m.Fail(func(w http.ResponseWriter, _ buckets.Request) bool {
		return buckets.Refuse(w, http.StatusInternalServerError, "InternalError")
	})
	if _, err := os.ReadFile(p.path("a")); err == nil || errors.Is(err, os.ErrNotExist) {
		t.Errorf("a read gives %v", err)
	}
	p.waitDisks(output.DiskAbsent, 0)
	m.Fail(nil)
	s := p.waitStatus("the bucket to be back", func(s output.Status) bool { return s.State == output.Healthy && s.ReadOnly == "" })
	expectFile(t, p.path("a"), data)
	check(t, writeDurably(p.path("b"), data))
	if s.Disks[0].ChecksumErrors > 0 || s.Buckets.Retries == 0 {
		t.Errorf("the outage counts as %+v and %+v", s.Disks[0], s.Buckets)
	}
	p.set(`s3.scrub = true`).run("reload").exits(exitOK)
	p.waitStatus("a scrub to be planned", func(s output.Status) bool { return !s.NextScrub.IsZero() })
	p.expectNoKeys()
}

func TestBucketSlipsAreRefusedBeforeAnythingIsWritten(t *testing.T) {
	t.Parallel()
	m := buckets.NewMock(t)
	m.Put("theirs/holiday.jpg", []byte("jpeg"))
	m.Put("diary/journal/monday", []byte("rain"))
	p := inBucket(t, m.URL)
	p.ownFeatures = true
	keys := filepath.Join(p.dir, "keys")
	check(t, os.WriteFile(keys, []byte("aws_access_key_id = "+buckets.KeyID+"\naws_secret_access_key = "+buckets.Secret+"\n"), 0o644))
	fromFile := []string{"AWS_ACCESS_KEY_ID=", "AWS_SECRET_ACCESS_KEY=", "AWS_SHARED_CREDENTIALS_FILE=" + keys}
	usual := slices.Clone(p.env)
	for _, c := range []struct {
		env  []string
		args string
		says string
	}{
		{nil, "s3://photos/theirs", "holiday.jpg"},
		{nil, "s3://photos/diary", "not empty"},
		{nil, "s3://photos", "not empty"},
		{nil, "s3://typo/pool", "NoSuchBucket"},
		{nil, "s3://" + buckets.KeyID + ":" + buckets.Secret + "@photos/pool", "credentials"},
		{nil, "http://" + buckets.KeyID + ":" + buckets.Secret + "@photos/pool", "no disks of the kind"},
		{nil, "--fast s3://photos/fast " + bucketPath, "cannot be a fast disk"},
		{[]string{"AWS_ENDPOINT_URL="}, bucketPath, "s3.endpoint"},
		{[]string{"AWS_SECRET_ACCESS_KEY="}, bucketPath, "no credentials"},
		{fromFile, bucketPath, "chmod 600"},
	} {
		p.env = slices.Concat(usual, c.env)
		r := p.run("init", append([]string{"--index", p.index}, strings.Fields(c.args)...)...).says(c.says)
		p.expectNoKeys(r.output())
		if r.code == exitOK || len(m.Keys("")) != 2 {
			t.Fatalf("init %s: exit code %d, and the bucket holds %q", c.args, r.code, m.Keys(""))
		}
	}
	check(t, os.Chmod(keys, 0o600))
	p.crfs("plan", bucketPath).exits(exitFailed).says("holds no parity")
	p.run("init", "--index", p.index, bucketPath).exits(exitOK).says("not encrypted")
	// The config now says all that a mount at boot needs.
	p.env = append(p.env, "AWS_ENDPOINT_URL=", "AWS_SHARED_CREDENTIALS_FILE=")
	p.mount().run("status").says("not encrypted")
	p.expectNoKeys()
}

func TestBucketThatIsFullRefusesAndGoesOnOnceItHasRoom(t *testing.T) {
	t.Parallel()
	m := buckets.NewMock(t)
	p := inBucket(t, m.URL).init().mount()
	old, data := randomBytes(7, 2*mib), randomBytes(8, 6*mib)
	check(t, writeDurably(p.path("old"), old))
	for _, refused := range []string{"/shards/", "/"} {
		m.Fail(func(w http.ResponseWriter, r buckets.Request) bool {
			return r.Verb == "PUT" && strings.Contains(r.Key, refused) && buckets.Refuse(w, http.StatusInsufficientStorage, "XMinioStorageFull")
		})
		if writeDurably(p.path("new"), data) == nil {
			t.Fatal("a full bucket takes a file")
		}
		p.run("status").says("quota")
		expectFile(t, p.path("old"), old)
		m.Fail(nil)
		waitFor(t, "the pool to take writes", func() bool { return writeDurably(p.path("new"), data) == nil })
	}
	p.remount()
	expectFile(t, p.path("new"), data)
}
