package party_test

import (
	"errors"
	"net/netip"
	"slices"
	"strings"
	"testing"

	"crfs/blockstore/internal/core"
	"crfs/blockstore/internal/format"
	"crfs/blockstore/internal/ledger"
	"crfs/blockstore/internal/member"
	"crfs/blockstore/internal/mender"
	"crfs/blockstore/internal/party"
	"crfs/blockstore/internal/peer"
	"crfs/blockstore/internal/rig"
	"crfs/blockstore/internal/sketch"
	"crfs/coding"
	"crfs/internal/disk"
	"crfs/internal/location"
	"crfs/internal/placement"
)

// A part is a host for one shard of a mirror, and the order to copy shard 0 into shard 1.
type part struct {
	party.Client
	host  *party.Host
	order *party.Order
}

func newPart(t *testing.T, shard int) part {
	t.Helper()
	p := rig.New(t, rig.RS(1, 1))
	st := p.Store(rig.Data(5000))
	c := p.Members.Get(st.Members[shard])
	host := party.NewMachine(nil).NewHost(c.Disk())
	plan := party.Plan{Code: st.Code, Want: 0b10, Available: 0b01, Decoder: 1}
	return part{party.Client{Caller: host}, host, &party.Order{Job: 7, File: party.FileOf(c, st, shard), Newcomer: shard == 1, Plan: plan}}
}

func TestAPeerGetsOnlyItsOwnMessageAndOnlyDuringTheJob(t *testing.T) {
	p, friend, other := newPart(t, 0), peer.Key{1}, peer.Key{2}
	contact := func(key peer.Key) peer.Contact {
		return peer.Contact{Key: key, Addr: netip.MustParseAddrPort("[::1]:40000")}
	}
	p.order.Peers = map[int]peer.Contact{3: contact(friend), 1: contact(other)}
	rig.Must(t, p.Begin(p.order))
	req := peer.Request{7: 7, 9: 3}
	if !p.host.Admits(friend) || p.host.Admits(peer.Key{3}) || p.host.Answer(friend, req) == nil || p.host.Answer(other, req) != nil {
		t.Error("the message goes to the wrong parties")
	}
	rig.Must(t, p.End(7))
	if p.host.Admits(friend) || p.host.Answer(friend, req) != nil {
		t.Error("the job has ended, and its party is still served")
	}
}

func TestANewcomerStoresNothingThatWasNotSketched(t *testing.T) {
	p := newPart(t, 1)
	rig.Must(t, p.Begin(p.order))
	refused := func(when string) {
		t.Helper()
		if p.Store(7, 0, true) == nil {
			t.Fatalf("it stores %s", when)
		}
	}
	if _, _, err := p.Sketch(7, sketch.Seed{}, 1); err == nil {
		t.Error("it takes a challenge before its shard is fixed")
	}
	refused("at once")
	rig.Must(t, p.Give(party.Post{Job: 7}, 0, make([]byte, 2*disk.PageSize)))
	_, err := p.Advance(7, 0)
	rig.Must(t, err)
	refused("before the sketch")
	_, _, err = p.Sketch(7, sketch.Seed{}, 1)
	rig.Must(t, err)
	if p.Give(party.Post{Job: 7}, 0, make([]byte, 1)) == nil {
		t.Error("a late message changes the shard")
	}
	rig.Must(t, p.Store(7, 0, true))
}

func TestAHostRefusesMoreThanItsLimits(t *testing.T) {
	p := newPart(t, 1)
	for job := range party.MaxJobs + 1 {
		p.order.Job = party.JobID(job)
		if err := p.Begin(p.order); (err == nil) != (job < party.MaxJobs) {
			t.Fatalf("job %d gives %v", job, err)
		}
	}
	rig.Must(t, p.Close())
	p.order.Plan.Code, p.order.Plan.Available = rig.RS(20, 1), 1<<21-1-0b10
	p.order.File.Header.Code, p.order.File.Header.Length = p.order.Plan.Code, 1<<30
	if err := p.Begin(p.order); err == nil || !strings.Contains(err.Error(), "MiB for all") {
		t.Errorf("a job of 1 GiB gives %v", err)
	}
	for _, name := range []string{"../x", "journal/../../x", "/journal/0", format.LabelNames[0]} {
		if _, err := p.Digest(name, 0, disk.PageSize); err == nil || !strings.Contains(err.Error(), "only whole pages of a segment") {
			t.Errorf("the digest of %s gives %v", name, err)
		}
	}
	if _, err := p.host.Call([]byte{party.Version + 1, 0}); err == nil || !strings.Contains(err.Error(), "same crfs") {
		t.Errorf("another version gives %v", err)
	}
}

// A warden fails the test if a file is touched that no repair has to do with.
type warden struct {
	member.Disk
	t *testing.T
}

func (w warden) Read(r *member.Read) ([]member.Got, error) {
	if folder, _, _ := strings.Cut(r.Name, "/"); strings.Contains(r.Name, "..") || !slices.Contains([]string{format.ShardDir, format.JournalDir, format.CheckpointDir}, folder) {
		w.t.Errorf("%q is read", r.Name)
	}
	return w.Disk.Read(r)
}

func (w warden) Put(p member.Put) error {
	if !strings.HasPrefix(p.Name, format.ShardDir+"/") || strings.Contains(p.Name, "..") || p.Final != "" {
		w.t.Errorf("%q is written", p.Name)
	}
	return nil
}

// FuzzRequests plays a real repair to a host again, with one request replaced.
func FuzzRequests(f *testing.F) {
	code := coding.Spec{Kind: coding.MSCR, N: 4, K: 2}
	p, network := rig.OnHosts(f, code, rig.Apart(code.N)...)
	st, heard := p.Store(rig.Data(5000)), map[string][][]byte{}
	network.OnFetch = func(_, _ string, _, _ [][]byte, _ func()) error { return errors.New("cut") }
	network.OnCall = func(host string, request []byte, deliver func([]byte) ([]byte, error)) ([]byte, error) {
		heard[host] = append(heard[host], request)
		return deliver(request)
	}
	_, _, err := p.Mender.Verify(st.ID)
	rig.Must(f, err)
	p.Mender.ScrubJournal(f.Context(), p.Members.Writers(), false)
	for shard := range 2 {
		p.Do(func(s *core.State) {
			s.Ledger.MarkDamaged(ledger.File{Stripe: st.ID, Member: st.Members[shard], Shard: shard})
		})
	}
	p.Mender.Finish([]*mender.Mend{p.Mender.Start(st.ID, []placement.Move{{Shard: 0}, {Shard: 1}}, coding.Auto)})
	conn := func(shard uint8) *member.Conn { return p.Members.Get(st.Members[int(shard)%code.N]) }
	for _, shard := range []uint8{0, 3} {
		for i, request := range heard[location.HostOf(conn(shard).Path)] {
			f.Add(shard, i, request)
		}
	}
	f.Fuzz(func(t *testing.T, shard uint8, at int, forged []byte) {
		host := party.NewMachine(nil).NewHost(warden{conn(shard).Disk(), t})
		defer host.Close()
		for i, request := range heard[location.HostOf(conn(shard).Path)] {
			if i == at {
				request = forged
			}
			if reply, _ := host.Call(request); len(reply) > party.Piece {
				t.Errorf("a reply has %d bytes", len(reply))
			}
		}
	})
}
