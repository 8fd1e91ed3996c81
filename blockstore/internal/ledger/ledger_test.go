package ledger

import (
	"slices"
	"testing"

	"crfs/blockstore/internal/format"
	"crfs/coding"
	"crfs/internal/index"
)

// mirrored returns a ledger with one durable stripe, on members 1 and 2.
func mirrored() (*Ledger, *format.Stripe) {
	l := New(index.InMemory(), 0)
	st := &format.Stripe{ID: 1, Code: coding.Spec{Kind: coding.RS, N: 2, K: 1}, Length: 100, Live: 100, Members: []format.MemberID{1, 2}}
	l.Set(st.ID, nil, st)
	l.commit()
	return l, st
}

func (l *Ledger) commit() {
	seq := l.trash.next
	l.Cut(seq)
	l.Acknowledged(seq)
}

func sight(writers ...format.MemberID) Sight {
	return Sight{Writers: writers, InUse: func(format.StripeID) bool { return false }, KeepsOlder: func(format.MemberID) bool { return false }}
}

func expectDeleted(t *testing.T, l *Ledger, s Sight, want ...format.MemberID) {
	t.Helper()
	var got []format.MemberID
	_, files := l.TakeRipe(s)
	for _, f := range files {
		got = append(got, f.Member)
	}
	if !slices.Equal(got, want) {
		t.Fatalf("files go on members %d, want %d", got, want)
	}
}

func TestShardsGoOnlyOnceTheirStripesEndIsDurable(t *testing.T) {
	l, st := mirrored()
	if l.Release(format.Span{Stripe: st.ID, Length: 101}) == nil {
		t.Fatal("more was released than is live")
	}
	if err := l.Release(format.Span{Stripe: st.ID, Length: 100}); err != nil {
		t.Fatal(err)
	}
	l.Cut(2)
	expectDeleted(t, l, sight(1, 2))
	l.Acknowledged(2)
	expectDeleted(t, l, sight(1, 2), 1, 2)
	if l.Held(1) != 0 || len(l.Groups()) != 0 {
		t.Errorf("the sums still count %+v", l.Groups())
	}
}

func TestAMovedShardGoesOnlyIfItsNewCopyIsThere(t *testing.T) {
	for _, there := range []bool{true, false} {
		l, st := mirrored()
		moved := st.Clone()
		moved.Members[0] = 3
		l.Set(st.ID, st, moved)
		l.commit()
		if there {
			expectDeleted(t, l, sight(1, 2, 3), 1)
			continue
		}
		expectDeleted(t, l, sight(1, 2))
		if !l.StandsIn(1, sight(1, 2)) || l.StandsIn(1, sight(1, 2, 3)) {
			t.Error("the old shard must stand in just while the new one is away")
		}
	}
}

func TestAStrayGoesOnlyWhileEveryStripeIsKnownToBeReadable(t *testing.T) {
	for name, c := range map[string]struct {
		sight  Sight
		joined []format.MemberID
		want   []format.MemberID
	}{
		"readable":       {sight: sight(1, 3), want: []format.MemberID{3}},
		"unreadable":     {sight: sight(3)},
		"not yet listed": {sight: sight(1, 3), joined: []format.MemberID{1}},
	} {
		t.Run(name, func(t *testing.T) {
			l, _ := mirrored()
			l.Joined(c.joined...)
			l.Discard(File{Stripe: 9, Member: 3, Stray: true})
			l.commit()
			expectDeleted(t, l, c.sight, c.want...)
		})
	}
}

func TestAFileThatItsRecordNamesNeverGoes(t *testing.T) {
	l, st := mirrored()
	l.Discard(File{Stripe: st.ID, Member: 1, Stray: true})
	l.commit()
	expectDeleted(t, l, sight(1, 2))
}

func TestAListingDoesNotPutOffTheShardsOfADeletedStripe(t *testing.T) {
	l, st := mirrored()
	l.Drop(st)
	l.commit()
	l.Discard(File{Stripe: st.ID, Member: 1, Stray: true})
	expectDeleted(t, l, sight(1, 2), 1, 2)
}
