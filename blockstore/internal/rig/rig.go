// Package rig gives the tests of the store's parts a pool on simulated disks. It is serial, so a hook places a fault exactly.
package rig

import (
	"bytes"
	"errors"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"crfs/blockstore/internal/commit"
	"crfs/blockstore/internal/core"
	"crfs/blockstore/internal/format"
	"crfs/blockstore/internal/local"
	"crfs/blockstore/internal/member"
	"crfs/blockstore/internal/membership"
	"crfs/blockstore/internal/mender"
	"crfs/blockstore/internal/reader"
	"crfs/blockstore/internal/receipt"
	"crfs/blockstore/internal/replay"
	"crfs/blockstore/internal/replica"
	"crfs/blockstore/internal/survey"
	"crfs/blockstore/internal/task"
	"crfs/blockstore/internal/writer"
	"crfs/coding"
	"crfs/internal/disk/simdisk"
	"crfs/internal/index"
	"crfs/internal/placement"
)

// The sizes of a rig's full shards and of its disks.
const (
	ShardPages = 16
	DiskBytes  = 4 << 20
)

// RS returns the Reed-Solomon code k+m.
func RS(k, m int) coding.Spec { return coding.Spec{Kind: coding.RS, N: k + m, K: k} }

// Must ends the test on an error.
func Must(t testing.TB, err error) {
	t.Helper()
	Want(t, err, nil)
}

// Want ends the test unless err is want, which may be nil.
func Want(t testing.TB, err, want error) {
	t.Helper()
	if !errors.Is(err, want) {
		t.Fatalf("got error %v, want %v", err, want)
	}
}

// Data returns the same bytes for the same size.
func Data(size int) []byte {
	data := make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{byte(size)}).Read(data) // never fails
	return data
}

// Disks are empty disks, numbered from 0. Disk i becomes member i+1.
type Disks struct {
	Host   *simdisk.Host
	Dialer member.Dialer
	Paths  []string
	// Descriptors is the limit that the members share.
	Descriptors int

	t      testing.TB
	pulled map[int]*simdisk.Disk
}

// NewDisks returns n of them.
func NewDisks(t testing.TB, n int) *Disks {
	d := &Disks{t: t, Host: simdisk.New(1), Descriptors: 1 << 16, pulled: map[int]*simdisk.Disk{}}
	d.Dialer = member.Dialer{Host: local.Host{Host: d.Host, Budget: local.NewBudget(func() int { return d.Descriptors }, n)}, Log: slog.New(slog.DiscardHandler), Run: task.Runner{Seeded: rand.New(rand.NewPCG(1, 2))}}
	for i := range n {
		d.Paths = append(d.Paths, fmt.Sprintf("/d%d", i))
		d.Host.Add(d.Paths[i], DiskBytes)
	}
	return d
}

// Create makes a pool of all the disks.
func (d *Disks) Create(code coding.Spec) error {
	h := format.Header{Pool: d.Dialer.Run.Random16(), ShardPages: ShardPages, Roster: format.Roster{Rule: placement.Fixed(code)}}
	return membership.Create(d.Dialer, d.Paths, nil, nil, h)
}

// Disk returns the disk in a bay.
func (d *Disks) Disk(i int) *simdisk.Disk { return d.Host.Disk(d.Paths[i]) }

// Files returns the names of a disk's files in a folder, at any depth.
func (d *Disks) Files(i int, folder string) []string {
	return slices.DeleteFunc(d.Disk(i).Files(), func(name string) bool { return !strings.HasPrefix(name, folder+"/") })
}

// Fail has each call of op in a folder fail on some disks. With none given, no call fails any more.
func (d *Disks) Fail(op simdisk.Op, folder string, err error, disks ...int) {
	d.Host.SetHook(func(c simdisk.Call) error {
		if c.Op == op && strings.HasPrefix(c.Name, folder) && slices.Contains(disks, slices.Index(d.Paths, c.Path)) {
			return err
		}
		return nil
	})
}

// A Pool is the store's parts, wired together, with an index in memory.
type Pool struct {
	*Disks
	*core.Core
	Reader  *reader.Reader
	Writer  *writer.Writer
	Upkeep  *commit.Upkeep
	Mender  *mender.Mender
	Manager *membership.Manager
}

// New returns a pool that takes writes, with a disk for each shard of the code.
func New(t testing.TB, code coding.Spec) *Pool {
	t.Helper()
	return start(t, NewDisks(t, code.N), code)
}

func start(t testing.TB, disks *Disks, code coding.Spec) *Pool {
	t.Helper()
	p := &Pool{Disks: disks}
	Must(t, p.Create(code))
	Must(t, p.Restart())
	Must(t, p.Manager.Start(false))
	return p
}

// Restart cuts the power, and opens the pool for reading with the disks that are there.
func (p *Pool) Restart() error {
	p.Host.PowerCut()
	p.Host.Restart()
	found, head, err := survey.Settle(survey.Look(p.Dialer, p.Paths, format.PoolID{}), format.PoolID{})
	if err != nil {
		return err
	}
	members := member.NewSet(p.Dialer)
	copies := replica.New(members, head.ShardPages)
	for _, r := range found {
		copies.Attach(r.Conn, r.Journal, head)
	}
	p.Core = core.New(head, members, copies, receipt.Load("", head.Pool), index.InMemory())
	p.Reader, p.Writer = reader.New(head.Pool, members, p.Cache, 1<<20), writer.New(p.Core, 4<<20)
	p.Upkeep = commit.NewUpkeep(commit.New(p.Core, p.Writer), p.Reader)
	p.Mender = mender.New(p.Core, p.Reader, p.Upkeep)
	p.Manager = &membership.Manager{Core: p.Core, Writer: p.Writer, Upkeep: p.Upkeep, Reconciler: &mender.Reconciler{Mender: p.Mender}}
	return replay.Open(p.Core, p.Reader, nil)
}

// Pull yanks disks, and has the pool notice.
func (p *Pool) Pull(disks ...int) {
	for _, i := range disks {
		p.pulled[i] = p.Host.Pull(p.Paths[i])
	}
	p.Members.Probe()
}

// Plug brings pulled disks back. It tells the pool nothing.
func (p *Pool) Plug(disks ...int) {
	for _, i := range disks {
		p.Host.Plug(p.Paths[i], p.pulled[i])
	}
}

// Put sets an entry of the index, for the next commit.
func (p *Pool) Put(key string) { p.Do(func(s *core.State) { s.Index.Put([]byte(key), []byte(key)) }) }

// Has reports whether the index has an entry.
func (p *Pool) Has(key string) (found bool) {
	p.Do(func(s *core.State) { _, found = s.Index.Get([]byte(key)) })
	return found
}

// Append puts data, at most half a shard of it, in a stripe in memory.
func (p *Pool) Append(data []byte) (span format.Span) {
	p.t.Helper()
	Must(p.t, p.Upkeep.Change(func(s *core.State) (err error) {
		span, err = p.Writer.Append(s, writer.Kind{}, format.Owner{Inode: 1}, data)
		return err
	}))
	return span
}

// Store commits data as a stripe of its own, and returns its record.
func (p *Pool) Store(data []byte) *format.Stripe {
	p.t.Helper()
	span := p.Append(data)
	Must(p.t, p.Upkeep.CommitAs(commit.SealAll))
	return p.Stripe(span.Stripe)
}

// Stripe returns a record that must exist.
func (p *Pool) Stripe(id format.StripeID) (st *format.Stripe) {
	p.t.Helper()
	Must(p.t, p.Try(func(s *core.State) (err error) {
		st, err = s.Ledger.ForReading(id)
		return err
	}))
	return st
}

// Expect reads a stripe from the members.
func (p *Pool) Expect(id format.StripeID, want []byte) {
	p.t.Helper()
	got := make([]byte, len(want))
	p.Reader.Forget()
	Must(p.t, p.Reader.Read(p.Stripe(id), 0, got, reader.Manner{}))
	if !bytes.Equal(got, want) {
		p.t.Fatalf("stripe %x has wrong bytes", id)
	}
}

// Shard returns the disk and the file that hold a shard.
func (p *Pool) Shard(st *format.Stripe, shard int) (*simdisk.Disk, string) {
	return p.Disk(int(st.Members[shard]) - 1), format.ShardName(st.ID, shard)
}
