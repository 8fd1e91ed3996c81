package director_test

import (
	"context"
	"testing"

	"crfs/blockstore/internal/format"
	"crfs/blockstore/internal/rig"
	"crfs/coding"
	"crfs/internal/disk"
)

// scrub returns the damaged shards.
func (s *scene) scrub() coding.Set {
	s.t.Helper()
	s.Mounting = 0
	st, read, err := s.Mender.Verify(s.st.ID)
	rig.Must(s.t, err)
	if read < int64(s.st.Code.N-1)*s.st.ShardBytes() {
		s.t.Errorf("the scrub read only %d bytes", read)
	}
	return st.Damaged
}

func TestAScrubMovesNoShard(t *testing.T) {
	for _, code := range []coding.Spec{mscr, mbcr, clay, rs} {
		hosts := rig.Apart(code.N)
		hosts[0] = ""
		s := newScene(t, code, hosts...)
		if damaged := s.scrub(); damaged != 0 || s.Mounting > code.N*200 {
			t.Errorf("%v: %d bytes moved, and the damaged shards are %b", code, s.Mounting, damaged)
		}
	}
}

func TestAScrubOnTheHostsFindsRotAndWrongParity(t *testing.T) {
	for name, harm := range map[string]func(*scene){
		"rot": func(s *scene) {
			holder, name := s.Shard(s.st, 5)
			rig.Must(t, holder.Flip(name, disk.PageSize+5))
		},
		"loss":    func(s *scene) { rig.Must(t, s.holder(5).Remove(format.ShardName(s.st.ID, 5))) },
		"forgery": func(s *scene) { s.forge(5) },
	} {
		s := newScene(t, clay)
		holder := s.holder(5)
		harm(s)
		if damaged := s.scrub(); damaged != coding.Set(0).With(5) || holder.Health.ChecksumErrors.Load() != 1 {
			t.Errorf("%s: the damaged shards are %b, and their member's health %+v", name, damaged, holder.Health.Load())
		}
		s.expectNamed()
	}
}

func TestAHostsWordCondemnsNoShard(t *testing.T) {
	for _, lie := range []error{nil, format.ErrCorrupt} {
		s := newScene(t, rig.RS(2, 1))
		s.OnCall = func(host string, request []byte, deliver deliverer) ([]byte, error) {
			reply, err := deliver(request)
			if host == s.hosts[1] {
				reply[3] ^= 1
				err = lie
			}
			return reply, err
		}
		if damaged := s.scrub(); damaged != 0 {
			t.Errorf("the damaged shards are %b", damaged)
		}
		if lie == nil {
			s.expectNamed(s.hosts[1])
		}
	}
}

func TestAScrubReadsOneCopyOfTheJournalAndMendsAnother(t *testing.T) {
	s := newScene(t, clay)
	rig.Must(t, s.Upkeep.Checkpoint())
	s.Put("key")
	rig.Must(t, s.Upkeep.Commit())
	scrub := func() int {
		s.Mounting = 0
		s.Mender.ScrubJournal(context.Background(), s.Members.Writers(), false)
		return s.Mounting
	}
	copyBytes := 0
	for _, name := range append(s.Files(0, format.JournalDir), s.Files(0, format.CheckpointDir)...) {
		size, err := s.Disk(0).Size(name)
		rig.Must(t, err)
		copyBytes += int(size)
	}
	if moved := scrub(); moved == 0 || moved > copyBytes+2*disk.PageSize {
		t.Errorf("%d bytes moved, and one copy has %d", moved, copyBytes)
	}
	for i, folder := range map[int]string{0: format.JournalDir, 3: format.JournalDir, 4: format.CheckpointDir} {
		files := s.Files(i, folder)
		rig.Must(t, s.Disk(i).Flip(files[len(files)-1], 50))
		scrub()
		if health := s.Members.Health(format.MemberID(i + 1)).Load(); health.ChecksumErrors != 1 {
			t.Errorf("with damage in %s, disk %d has the health %+v", folder, i, health)
		}
	}
}
