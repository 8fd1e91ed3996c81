package oracle

import (
	"math/rand/v2"
	"slices"
	"strings"
	"syscall"
	"testing"

	"crfs/blockstore"
	"crfs/coding"
	"crfs/fs"
	"crfs/internal/crypt"
	"crfs/internal/disk/simdisk"
)

// A mirror has a file and a checkpoint, and has come to no harm.
type mirror struct {
	*testing.T
	*Oracle
	host  *simdisk.Host
	store *blockstore.Store
	files *fs.FS
}

func (mirror) Secret() *crypt.Secret      { return nil }
func (mirror) Tolerance() int             { return 1 }
func (mirror) Asked(uint64) int           { return 0 }
func (mirror) Spare() int                 { return 1 }
func (mirror) Spoiled(*simdisk.Disk) bool { return false }
func (mirror) Foreign(*simdisk.Disk) bool { return false }
func (mirror) Fast(*simdisk.Disk) bool    { return false }
func (mirror) FastSpare() int             { return 0 }

func (m mirror) must(err error) {
	m.Helper()
	if err != nil {
		m.Fatal(err)
	}
}

func newMirror(t *testing.T) mirror {
	m := mirror{T: t, host: simdisk.New(1)}
	m.Oracle = New(m.host, m)
	m.host.SetWitness(func(c simdisk.Call, fault error) { m.must(m.Witness(c, fault)) })
	opts := blockstore.Options{Paths: []string{"/a", "/b"}, Host: m.host, ShardPages: 16, Serial: rand.New(rand.NewPCG(1, 1))}
	for _, path := range opts.Paths {
		m.host.Add(path, 64<<20)
	}
	_, err := blockstore.Create(opts, coding.Spec{Kind: coding.RS, N: 2, K: 1})
	m.must(err)
	m.store, err = blockstore.Open(opts)
	m.must(err)
	m.must(m.store.StartWriting(false))
	m.files, err = fs.Open(m.store, fs.Options{Serial: true})
	m.must(err)
	attr, err := m.files.Create(fs.Root, "photo", fs.Node{Mode: syscall.S_IFREG})
	m.must(err)
	_, err = m.files.Write(attr.Inode, 0, make([]byte, 50_000))
	m.must(err)
	m.must(m.store.Seal())
	m.must(m.store.Checkpoint())
	m.must(m.store.Seal())
	m.Tick()
	m.Tick()
	m.must(m.Synced(nil))
	return m
}

// last returns the last file in a folder of the first disk.
func (m mirror) last(folder string) string {
	names := slices.DeleteFunc(m.host.Disk("/a").Files(), func(name string) bool { return !strings.HasPrefix(name, folder) })
	return names[len(names)-1]
}

func (m mirror) judge(op simdisk.Op, name string) error {
	return m.Witness(simdisk.Call{Disk: m.host.Disk("/a"), Path: "/a", Op: op, Name: name}, nil)
}

func TestAGoodCopyMayNotGo(t *testing.T) {
	for _, folder := range []string{"shards/", "journal/", "checkpoints/"} {
		for _, op := range []simdisk.Op{simdisk.OpRemove, simdisk.OpCreate, simdisk.OpRename} {
			m := newMirror(t)
			if m.judge(op, m.last(folder)) == nil {
				t.Errorf("%s of %s passes", op, m.last(folder))
			}
		}
	}
}

func TestAShardGoesOnlyAfterAllDisksHaveTheCommitThatFreesIt(t *testing.T) {
	m := newMirror(t)
	shard, before := m.last("shards/"), m.host.Disk("/b").Clone()
	m.must(m.files.Unlink(fs.Root, "photo"))
	if m.judge(simdisk.OpRemove, shard) == nil {
		t.Error("it may go before the commit")
	}
	m.must(m.files.Sync())
	m.must(m.judge(simdisk.OpRemove, shard))

	for _, name := range before.Files() {
		m.must(before.Copy(name, m.host.Disk("/b"), name))
	}
	if m.judge(simdisk.OpRemove, shard) == nil {
		t.Error("it may go while one disk lacks the commit")
	}
}

func TestFsyncNeedsParity(t *testing.T) {
	m := newMirror(t)
	m.must(m.host.Disk("/a").Delete(m.last("shards/")))
	if m.Synced(nil) == nil {
		t.Error("a stripe with one shard passes")
	}
}
