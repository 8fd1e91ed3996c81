package director_test

import (
	"bytes"
	"slices"
	"testing"

	"crfs/blockstore/internal/core"
	"crfs/blockstore/internal/format"
	"crfs/blockstore/internal/ledger"
	"crfs/blockstore/internal/member"
	"crfs/blockstore/internal/mender"
	"crfs/blockstore/internal/rig"
	"crfs/coding"
	"crfs/internal/disk"
	"crfs/internal/location"
	"crfs/internal/placement"
)

var (
	mscr = coding.Spec{Kind: coding.MSCR, N: 8, K: 4}
	mbcr = coding.Spec{Kind: coding.MBCR, N: 6, K: 3, D: 4, T: 2}
	clay = coding.Spec{Kind: coding.Clay, N: 6, K: 4}
	rs   = rig.RS(4, 2)
)

// A scene is a pool of one stripe, and what its shards held when they were written.
type scene struct {
	*rig.Pool
	*rig.Network
	t      testing.TB
	st     *format.Stripe
	hosts  []string // by shard, as it was written
	shards [][]byte
}

func newScene(t testing.TB, code coding.Spec, hosts ...string) *scene {
	t.Helper()
	if hosts == nil {
		hosts = rig.Apart(code.N)
	}
	s := &scene{t: t}
	s.Pool, s.Network = rig.OnHosts(t, code, hosts...)
	for i := range code.K - 1 {
		s.Append(rig.Data(30_000 + i))
	}
	s.st = s.Store(rig.Data(30_000))
	for shard := range code.N {
		s.hosts, s.shards = append(s.hosts, location.HostOf(s.holder(shard).Path)), append(s.shards, s.load(shard))
	}
	return s
}

func (s *scene) holder(shard int) *member.Conn {
	return s.Members.Get(s.Stripe(s.st.ID).Members[shard])
}

func (s *scene) load(shard int) []byte {
	s.t.Helper()
	blocks, _, err := s.holder(shard).LoadShard(s.st, shard)
	rig.Must(s.t, err)
	return bytes.Join(blocks, nil)
}

// lose deletes shards, and has the record say so.
func (s *scene) lose(shards ...int) {
	s.t.Helper()
	for _, shard := range shards {
		c := s.holder(shard)
		rig.Must(s.t, c.Remove(format.ShardName(s.st.ID, shard)))
		s.Do(func(state *core.State) {
			state.Ledger.MarkDamaged(ledger.File{Stripe: s.st.ID, Member: c.ID(), Shard: shard})
		})
	}
}

// forge changes a shard, and makes its checksums fit.
func (s *scene) forge(shard int) {
	s.t.Helper()
	pages, c := disk.Buffer(len(s.shards[shard])), s.holder(shard)
	copy(pages, s.shards[shard])
	pages[len(pages)-100] ^= 1
	format.NewPageKey(c.Label.Pool, s.st, shard).Sign(pages, 1)
	file := c.WriteShard(s.st, shard, [][]byte{pages}, 0, true)
	member.SyncShards(s.Members.Run, []*member.Shard{file})
	rig.Must(s.t, file.Err)
}

func (s *scene) mend(shards ...int) *mender.Mend {
	var moves []placement.Move
	for _, shard := range shards {
		moves = append(moves, placement.Move{Shard: shard})
	}
	return s.move(moves...)
}

func (s *scene) move(moves ...placement.Move) *mender.Mend {
	s.t.Helper()
	s.Direct, s.Mounting = 0, 0
	job := s.Mender.Start(s.st.ID, moves, coding.Auto)
	s.Mender.Finish([]*mender.Mend{job})
	if open := s.OpenPorts(); open != 0 {
		s.t.Fatalf("%d ports are open after the repair", open)
	}
	return job
}

// rebuild loses shards and mends them, which must succeed.
func (s *scene) rebuild(shards ...int) *mender.Mend {
	s.t.Helper()
	s.lose(shards...)
	job := s.mend(shards...)
	rig.Must(s.t, job.Err)
	direct, mounting := s.Direct, s.Mounting
	s.expectRight(shards...)
	s.Direct, s.Mounting = direct, mounting
	return job
}

func (s *scene) expectRight(shards ...int) {
	s.t.Helper()
	for _, shard := range shards {
		if s.Stripe(s.st.ID).Damaged.Has(shard) || !bytes.Equal(s.load(shard), s.shards[shard]) {
			s.t.Fatalf("%v: shard %d is not as it was written", s.st.Code, shard)
		}
	}
}

func (s *scene) expectNamed(hosts ...string) {
	s.t.Helper()
	if got := s.Mender.Director.Distrusted(); !slices.Equal(got, slices.Sorted(slices.Values(hosts))) {
		s.t.Fatalf("%v: the hosts that were named are %q, want %q", s.st.Code, got, hosts)
	}
}

// symbols returns bytes in whole sub-chunks.
func (s *scene) symbols(bytes int) int { return bytes / s.st.Shape().SubBytes() }
