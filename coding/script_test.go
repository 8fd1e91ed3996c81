package coding

import (
	"bytes"
	"errors"
	"fmt"
	"hash/crc32"
	"testing"
)

var (
	mscr44 = Spec{Kind: MSCR, N: 8, K: 4}
	mbcr33 = Spec{Kind: MBCR, N: 6, K: 3, D: 4, T: 2}
	clay42 = Spec{Kind: Clay, N: 6, K: 4}
	rs42   = Spec{Kind: RS, N: 6, K: 4}
)

// inGroups puts the parties of each run of so many shards on one host.
func inGroups(n, size int) []int {
	hosts := make([]int, 2*n)
	for party := range hosts {
		hosts[party] = party % n / size
	}
	return hosts
}

// play runs a script with nothing shared between parties, checks every slot of the shards, and returns the symbols that pass between hosts.
func (s *stripe) play(t *testing.T, script *Script, hosts []int) (crossed int) {
	t.Helper()
	slots := make([][][]byte, len(script.Slots))
	for party, count := range script.Slots {
		slots[party] = garbage(count, s.size, byte(party))
		if party < s.spec.N && count > 0 {
			copy(slots[party], s.copies(s.subs(Set(0).With(party))))
		}
	}
	for step := 0; step <= len(script.Phases); step++ {
		for party := range slots {
			script.Run(party, step, slots[party])
		}
		for i := 0; step < len(script.Phases) && i < len(script.Phases[step]); i++ {
			m := script.Phases[step][i]
			for j, slot := range m.Sent {
				copy(slots[m.To][m.Received[j]], slots[m.From][slot])
			}
			if hosts[m.From] != hosts[m.To] {
				crossed += len(m.Sent)
			}
		}
	}
	for party := range slots {
		for index := range min(s.alpha, len(slots[party])) {
			if !bytes.Equal(slots[party][index], s.chunks[Sub{party % s.spec.N, index}]) {
				t.Fatalf("%v on hosts %v: party %d ends with a wrong sub-chunk %d", s.spec, hosts, party, index)
			}
		}
	}
	return crossed
}

func TestScriptsMeetTheBoundForEveryLoss(t *testing.T) {
	for _, spec := range []Spec{mscr44, mbcr33, clay42, rs42} {
		s, hosts := newStripe(spec, 16), inGroups(spec.N, 1)
		for lost := Set(1); lost < s.all(); lost++ {
			if lost.Len() > spec.Tolerance() {
				continue
			}
			script := must(s.Script(lost, s.all()&^lost, hosts, -1))
			if (script != nil) != cooperates(spec, lost) {
				t.Fatalf("%v, lost %v: the cooperative script is %v", spec, lost.list(), script)
			}
			if script == nil {
				continue
			}
			got, want := s.play(t, script, hosts), lost.Len()*bound(spec, lost.Len())
			if got != want || len(script.Phases) != min(2, lost.Len()) {
				t.Errorf("%v, lost %v: %d symbols in %d phases, want %d", spec, lost.list(), got, len(script.Phases), want)
			}
		}
	}
}

func TestScriptsGiveTheWantedShardsWhereverThePartiesAre(t *testing.T) {
	random := seeded(1)
	for _, spec := range []Spec{mscr44, mbcr33, clay42, rs42, {Kind: RS, N: 3, K: 1}, {Kind: Clay, N: 7, K: 4}, {Kind: MBCR, N: 7, K: 3, D: 4, T: 3}} {
		s := newStripe(spec, 16)
		for range 150 {
			available, hosts := s.all(), make([]int, 2*spec.N)
			for range random.IntN(spec.Tolerance() + 1) {
				available = available.Without(random.IntN(spec.N))
			}
			count := 1 + random.IntN(spec.N)
			for party := range hosts {
				hosts[party] = random.IntN(count)
			}
			want := Set(random.Uint32()) & s.all()
			for _, decoder := range append((want &^ available).list(), -1) {
				script := must(s.Script(want, available, hosts, decoder))
				if script != nil {
					s.play(t, script, hosts)
				} else if decoder >= 0 {
					t.Fatalf("%v: no decoding of %v", spec, want.list())
				}
			}
		}
	}
}

func TestHelpersOnOneHostAddUpWhatTheySend(t *testing.T) {
	s := newStripe(rs42, 16)
	for size, want := range map[int]int{1: 4, 2: 2, 3: 1, 6: 0} {
		hosts := inGroups(6, size)
		if got := s.play(t, must(s.Script(1, s.all()&^1, hosts, 0)), hosts); got != want {
			t.Errorf("with %d members on each host, %d shards pass between hosts, want %d", size, got, want)
		}
	}
}

func TestScriptRefusesWhatTheCodeLacks(t *testing.T) {
	c, hosts := must(New(rs42)), inGroups(6, 1)
	if _, err := c.Script(1, 0b1110, hosts, 0); !errors.Is(err, ErrTooFew) {
		t.Errorf("three shards give %v", err)
	}
	if _, err := c.Script(1<<6, 0b111110, hosts, 6); err == nil {
		t.Error("a seventh shard was accepted")
	}
	if _, err := c.Script(1, 0b111110, hosts[1:], 0); err == nil {
		t.Error("a party without a host was accepted")
	}
}

// Each host works out the script for itself. If this test fails, hosts of two releases would take
// each other's messages for wrong ones: raise party.Version in blockstore, and then change the sum.
func TestScriptsDoNotChangeUnnoticed(t *testing.T) {
	sum := crc32.NewIEEE()
	for _, spec := range []Spec{mscr44, mbcr33, clay42, rs42} {
		c := must(New(spec))
		for _, lost := range []Set{0b1, 0b11, 0b100010} {
			for _, decoder := range []int{-1, lost.list()[0]} {
				script := must(c.Script(lost, firstShards(spec.N)&^lost, inGroups(spec.N, 3), decoder))
				for party := 0; script != nil && party < len(script.Slots); party++ {
					slots := garbage(script.Slots[party], 4, 1)
					for step := range len(script.Phases) + 1 {
						script.Run(party, step, slots)
					}
					fmt.Fprint(sum, script.Phases, slots)
				}
			}
		}
	}
	if got := sum.Sum32(); got != 0x356c54a5 {
		t.Errorf("the scripts sum to %#x", got)
	}
}

// Another host names the script, so no choice of it may panic.
func FuzzScript(f *testing.F) {
	random := seeded(2)
	for range 200 {
		f.Add(uint8(1+random.IntN(4)), uint8(2+random.IntN(11)), uint8(1+random.IntN(4)), random.Uint32(), random.Uint32()&random.Uint32(), random.Uint64())
	}
	f.Fuzz(func(t *testing.T, kind, width, tolerance uint8, want, absent uint32, seed uint64) {
		spec, err := Choose(Kind(kind), int(width), int(tolerance), 0, 0)
		if err != nil {
			return
		}
		s, random, hosts := newStripe(spec, 1), seeded(seed), make([]int, 2*spec.N)
		count := 1 + random.IntN(spec.N)
		for party := range hosts {
			hosts[party] = random.IntN(count)
		}
		for _, decoder := range append((Set(want&absent) & s.all()).lowest(1).list(), -1) {
			script, err := s.Script(Set(want)&s.all(), s.all()&^Set(absent), hosts, decoder)
			if script != nil {
				s.play(t, script, hosts)
			} else if err != nil && !errors.Is(err, ErrTooFew) {
				t.Error(err)
			}
		}
	})
}
