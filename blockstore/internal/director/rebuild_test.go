package director_test

import (
	"errors"
	"math/rand/v2"
	"slices"
	"testing"

	"crfs/blockstore/internal/errs"
	"crfs/blockstore/internal/format"
	"crfs/blockstore/internal/rig"
	"crfs/coding"
	"crfs/internal/disk"
	"crfs/internal/placement"
)

type deliverer = func([]byte) ([]byte, error)

var errCut = errors.New("no route to host")

func cutAll(_, _ string, _, _ [][]byte, _ func()) error { return errCut }

func TestEveryLossMovesWhatTheBoundAllows(t *testing.T) {
	for _, c := range []struct {
		code          coding.Spec
		lost, symbols int
	}{{mscr, 2, 14}, {mbcr, 2, 18}, {clay, 1, 20}, {rs, 2, 5}} {
		s := newScene(t, c.code)
		for first := range c.code.N {
			for last := first; last < c.code.N; last++ {
				lost := slices.Compact([]int{first, last})
				if len(lost) != c.lost {
					continue
				}
				job := s.rebuild(lost...)
				if s.symbols(s.Direct) != c.symbols || s.Mounting > 2*disk.PageSize {
					t.Errorf("%v, lost %v: %d symbols between the hosts, want %d, and %d bytes at the mounting host", c.code, lost, s.symbols(s.Direct), c.symbols, s.Mounting)
				}
				if job.Downloaded+job.Exchanged != int64(s.Direct) || job.Network != int64(s.Direct)+job.Mounting || (job.Exchanged > 0) != (c.lost > 1) {
					t.Errorf("%v, lost %v: %d bytes passed, and the report is %+v", c.code, lost, s.Direct, job.Mended)
				}
			}
		}
		s.expectNamed()
	}
}

func TestAPoolOnOneHostCountsNoNetwork(t *testing.T) {
	job := newScene(t, clay, "", "", "", "", "", "").rebuild(1)
	if job.Network != 0 || job.Read >= job.Decoding {
		t.Errorf("the report is %+v", job.Mended)
	}
}

func TestMembersOfOneHostSendNothingToEachOther(t *testing.T) {
	for want, hosts := range map[int][]string{
		0: {"a", "a", "a", "a", "a", "a"},
		1: {"a", "a", "a", "b", "b", "b"},
		2: {"a", "a", "b", "b", "", ""},
	} {
		s := newScene(t, rs, hosts...)
		for shard := range rs.N {
			s.rebuild(shard)
			if got := s.symbols(s.Direct + s.Mounting); got != want {
				t.Errorf("on %q, shard %d took %d shards between hosts, want %d", hosts, shard, got, want)
			}
		}
	}
}

func TestASoundShardGoesStraightToItsNewMember(t *testing.T) {
	s := newScene(t, rs, rig.Apart(7)...)
	spare := format.MemberID(1)
	for slices.Contains(s.st.Members, spare) {
		spare++
	}
	job := s.move(placement.Move{Shard: 2, To: spare})
	if job.Err != nil || s.symbols(s.Direct) != 1 || s.symbols(s.Mounting) != 0 || job.Read != s.st.ShardBytes() || s.holder(2).ID() != spare {
		t.Errorf("%d bytes went directly and %d through the mounting host: %+v, %v", s.Direct, s.Mounting, job.Mended, job.Err)
	}
	s.expectRight(2)
}

func TestTheMountingHostRelaysOnlyWhatCannotGoDirectly(t *testing.T) {
	s := newScene(t, mscr)
	tries := 0
	s.OnFetch = func(from, to string, _, into [][]byte, deliver func()) error {
		if from == s.hosts[5] && to == s.hosts[0] {
			tries++
			clear(into[0][:100]) // as by a message that breaks off
			return errCut
		}
		deliver()
		return nil
	}
	for range 2 {
		s.rebuild(0, 1)
		if s.symbols(s.Direct) != 13 || s.symbols(s.Mounting) != 2 || tries != 1 {
			t.Errorf("%d symbols went directly and %d through the mounting host, after %d tries", s.symbols(s.Direct), s.symbols(s.Mounting), tries)
		}
	}
}

func TestWhereNoHostsMeetTheHelpersStillCompute(t *testing.T) {
	s := newScene(t, mscr)
	s.OnFetch = cutAll
	s.rebuild(4, 5)
	job := s.rebuild(4, 5)
	if s.Direct != 0 || s.symbols(s.Mounting-2*disk.PageSize) != 12+8 || !job.Cooperative {
		t.Errorf("%d symbols passed through the mounting host: %+v", s.symbols(s.Mounting), job.Mended)
	}
	s.expectNamed()
}

func TestAHelperThatComputesWronglyIsNamed(t *testing.T) {
	// A helper computes what it sends to a parity shard of mscr, and reads what it sends in clay.
	for code, lost := range map[coding.Spec][]int{mscr: {4, 5}, clay: {3}} {
		s := newScene(t, code)
		s.OnFetch = func(from, _ string, sent, _ [][]byte, deliver func()) error {
			if from == s.hosts[1] {
				sent[0][7] ^= 0x10
			}
			deliver()
			return nil
		}
		s.rebuild(lost...)
		s.expectNamed(s.hosts[1])
		if s.holder(1).Health.ChecksumErrors.Load() != 1 || s.Stripe(s.st.ID).Damaged != 0 {
			t.Errorf("%v: the helper's health is %+v, and the record %+v", code, s.holder(1).Health.Load(), s.Stripe(s.st.ID))
		}
	}
}

// miscompute has a host's steps go wrong, though it has received the right messages and holds them afterwards.
func (s *scene) miscompute(host string) {
	var flipped []*byte
	s.OnFetch = func(_, to string, _, into [][]byte, deliver func()) error {
		deliver()
		if to == host && len(flipped) == 0 {
			flipped = append(flipped, &into[0][9])
			into[0][9] ^= 1
		}
		return nil
	}
	s.OnCall = func(_ string, request []byte, deliver deliverer) ([]byte, error) {
		reply, err := deliver(request)
		for _, b := range flipped {
			*b ^= 1
		}
		flipped = nil
		return reply, err
	}
}

func TestANewcomerThatComputesWronglyIsNamedAndStoresNothing(t *testing.T) {
	for code, lost := range map[coding.Spec][]int{mscr: {0, 6}, clay: {3}, rig.RS(3, 1): {0}} {
		s := newScene(t, code)
		s.miscompute(s.hosts[lost[0]])
		s.rebuild(lost...)
		s.expectNamed(s.hosts[lost[0]])
		if s.symbols(s.Mounting) < code.Alpha() {
			t.Errorf("%v: the mounting host did not write the shard", code)
		}
	}
}

func TestAHostThatGarblesItsMessagesIsNamed(t *testing.T) {
	s := newScene(t, mbcr)
	s.OnFetch = func(from, _ string, _, into [][]byte, deliver func()) error {
		deliver()
		if from == s.hosts[4] {
			into[0][0] ^= 1
		}
		return nil
	}
	s.rebuild(0, 1)
	s.expectNamed(s.hosts[4])
}

func TestAHostThatSketchesWronglyIsNamedAndItsShardKept(t *testing.T) {
	s := newScene(t, clay)
	s.OnCall = func(host string, request []byte, deliver deliverer) ([]byte, error) {
		reply, err := deliver(request)
		if host == s.hosts[2] && len(reply) > 60 { // only a sketch is so long
			reply[0] ^= 1
		}
		return reply, err
	}
	s.rebuild(0)
	s.expectNamed(s.hosts[2])
	s.expectRight(2)
}

func TestAWrongShardWithFittingChecksumsIsNotCopiedIntoTheNewOne(t *testing.T) {
	s := newScene(t, mscr)
	s.forge(3)
	s.rebuild(4, 5)
	s.expectNamed()
	if st := s.Stripe(s.st.ID); st.Damaged != coding.Set(0).With(3) {
		t.Errorf("the record is %+v", st)
	}

	// With one shard to spare, nothing shows which is wrong.
	s = newScene(t, clay)
	s.forge(3)
	s.lose(0)
	rig.Want(t, s.mend(0).Err, errs.ErrUnreadable)
	if st := s.Stripe(s.st.ID); st.Disputed == 0 || !s.holder(0).Lacks(format.ShardName(st.ID, 0)) {
		t.Errorf("a shard was made from others that disagree: %+v", st)
	}
}

func TestARottenHelperIsMarkedAndLeftOut(t *testing.T) {
	s := newScene(t, mscr)
	holder, name := s.Shard(s.st, 6)
	rig.Must(t, holder.Flip(name, disk.PageSize+5))
	s.rebuild(0)
	if st := s.Stripe(s.st.ID); st.Damaged != coding.Set(0).With(6) || s.Direct == 0 {
		t.Errorf("%d bytes went directly, and the record is %+v", s.Direct, st)
	}
}

func TestAHostMayDropOutAtAnyCall(t *testing.T) {
	for _, victim := range []int{1, 6} { // a newcomer, and a helper
		for at, dropped := 0, true; dropped; at++ {
			s, calls := newScene(t, mscr), 0
			dropped = false
			s.OnCall = func(_ string, request []byte, deliver deliverer) ([]byte, error) {
				if calls == at {
					dropped = true
					s.Drop(s.hosts[victim])
				}
				calls++
				return deliver(request)
			}
			s.lose(0, 1)
			job := s.mend(0, 1)
			if victim == 6 {
				rig.Must(t, job.Err)
				s.expectRight(1)
			}
			s.expectRight(0)
			s.expectNamed()
			if damaged := s.Stripe(s.st.ID).Damaged; damaged.Without(1) != 0 {
				t.Fatalf("after call %d, the damaged shards are %b", at, damaged)
			}
		}
	}
}

// storm has every kind of fault strike at random, and requires that no wrong shard is ever recorded.
func storm(t *testing.T, seed uint64) {
	random := rand.New(rand.NewPCG(seed, 0))
	code := []coding.Spec{mscr, mbcr, clay, rs}[random.IntN(4)]
	hosts, names := make([]string, code.N), append(rig.Apart(1+random.IntN(code.N)), "")
	for i := range hosts {
		hosts[i] = names[random.IntN(len(names))]
	}
	s := newScene(t, code, hosts...)
	liar, side := names[random.IntN(len(names))], random.Uint32()
	var past, present [][]byte
	s.OnFetch = func(from, to string, sent, into [][]byte, deliver func()) error {
		if from == liar && random.IntN(4) == 0 {
			sent[random.IntN(len(sent))][random.IntN(format.PayloadSize)] ^= 4
		}
		deliver()
		if side>>slices.Index(names, from)&1 != side>>slices.Index(names, to)&1 && seed%2 == 0 {
			clear(into[0])
			return errCut
		}
		return nil
	}
	s.OnCall = func(host string, request []byte, deliver deliverer) ([]byte, error) {
		if len(past) > 0 && random.IntN(3) == 0 {
			_, _ = deliver(past[random.IntN(len(past))]) // it is late, so it may well be refused
		}
		if len(request) > 2 && len(request) < 64 { // it names a job, and does not begin one
			present = append(present, request)
		}
		reply, err := deliver(request)
		if host == liar && len(reply) > 0 && random.IntN(8) == 0 {
			reply[random.IntN(len(reply))] ^= 1 << random.IntN(8)
		}
		return reply, err
	}
	for range 4 {
		s.rebuild(random.Perm(code.N)[:1+random.IntN(code.Tolerance())]...)
		past, present = append(past, present...), nil
	}
	s.expectRight(random.Perm(code.N)...)
	if named := s.Mender.Director.Distrusted(); len(named) > 0 && !slices.Contains(named, liar) {
		t.Errorf("%q lied, and %q were named", liar, named)
	}
}

func FuzzHostsThatFail(f *testing.F) {
	for seed := range uint64(150) {
		f.Add(seed)
	}
	f.Fuzz(storm)
}

func FuzzReplies(f *testing.F) {
	for call := range uint8(12) {
		f.Add(call, []byte{}, false)
		f.Add(call, []byte{0xff, 0xff, 0x03}, true)
	}
	f.Fuzz(func(t *testing.T, at uint8, forged []byte, cut bool) {
		s, calls := newScene(t, mbcr), uint8(0)
		if cut {
			s.OnFetch = cutAll
		}
		s.OnCall = func(host string, request []byte, deliver deliverer) ([]byte, error) {
			reply, err := deliver(request)
			if host != s.hosts[2] {
				return reply, err
			}
			calls++
			if calls-1 == at {
				return forged, nil
			}
			return reply, err
		}
		s.rebuild(0, 1)
		s.expectRight(2)
	})
}
