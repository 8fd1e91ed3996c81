package versions

import (
	"cmp"
	"errors"
	"slices"

	"crfs/blockstore"
	"crfs/fs/internal/layout"
	"crfs/internal/wire"
)

// A Tie binds a generation to one run of a backup, in the pool and in the backup alike. It holds no data. But no birth is
// lowered past it, so extents go on telling whether they are older than the run.
type Tie struct {
	Generation Generation
	Kind       TieKind
	Run        RunID
	Backup     string // its name, in a tie that is Sent
}

// A RunID is random, as generations repeat in a pool that was restored.
type RunID [16]byte

// A TieKind says what a tie means.
type TieKind int

// The kinds of tie.
const (
	Sent  TieKind = iota // the run has copied this generation
	Whole                // this generation is the run's copy
	Begun                // what is born after this generation, up to the next tie, was written by the run
)

func tieKey(g Generation) []byte { return layout.Key(layout.Tie, uint64(g)) }

func (k *Keeper) loadTies(tx *blockstore.Tx) (failed error) {
	tx.Ascend(layout.Key(layout.Tie), nil, func(key, value []byte) bool {
		r := wire.NewReader(value)
		g, err := layout.ParseNumber(key[1:])
		tie := Tie{Generation: Generation(g), Kind: TieKind(r.Len(int(Begun)))}
		copy(tie.Run[:], r.Raw(len(tie.Run)))
		tie.Backup = string(r.Rest())
		k.ties, failed = append(k.ties, tie), layout.Malformed(key, errors.Join(err, r.Done()))
		return failed == nil
	})
	return failed
}

// Ties returns a copy of all ties, oldest first.
func (k *Keeper) Ties() []Tie { return slices.Clone(k.ties) }

// Tie ties the last generation that was given out.
func (k *Keeper) Tie(tx *blockstore.Tx, tie Tie) {
	tie.Generation = k.head.last
	k.ties = append(k.ties, tie)
	var w wire.Writer
	w.Len(int(tie.Kind))
	tx.Put(tieKey(tie.Generation), append(append(w, tie.Run[:]...), tie.Backup...))
}

// Untie drops the ties that match.
func (k *Keeper) Untie(tx *blockstore.Tx, match func(Tie) bool) {
	k.ties = slices.DeleteFunc(k.ties, func(tie Tie) bool {
		drop := match(tie)
		if drop {
			tx.Delete(tieKey(tie.Generation))
		}
		return drop
	})
}

// untieAfter is part of each rollback: data from before a later tie may come back, which its run never saw.
func (k *Keeper) untieAfter(tx *blockstore.Tx, g Generation) {
	k.Untie(tx, func(tie Tie) bool { return tie.Generation > g })
}

// tieUpTo returns the newest tied generation that is not after g.
func (k *Keeper) tieUpTo(g Generation) Generation {
	i, _ := slices.BinarySearchFunc(k.ties, g+1, func(tie Tie, g Generation) int { return cmp.Compare(tie.Generation, g) })
	if i == 0 {
		return 0
	}
	return k.ties[i-1].Generation
}

// maxBegun is how many tries at one run are remembered. What older ones wrote is compared again.
const maxBegun = 64

// Receive lets a run change the live tree, which the newest snapshot must equal unless a run is unfinished.
// The index notes a rollback to that snapshot, so whoever does not Resume finds the last whole run.
func (k *Keeper) Receive(tx *blockstore.Tx, run RunID) {
	if !k.receiving {
		k.head.returning, k.receiving = k.Newest(), true
	}
	k.head.last++
	k.saveHead(tx)
	k.Tie(tx, Tie{Kind: Begun, Run: run})
	oldest := k.ties[max(0, len(k.ties)-maxBegun)].Generation
	k.Untie(tx, func(tie Tie) bool { return tie.Kind == Begun && tie.Generation < oldest })
}

// Resume keeps a run that is unfinished, unless its rollback has begun.
func (k *Keeper) Resume() {
	k.receiving = k.head.returning != 0 && k.tieUpTo(k.head.last) > k.head.returning
}

// Receiving returns the snapshot that an unfinished run has begun from, or 0.
func (k *Keeper) Receiving() Generation {
	if !k.receiving {
		return 0
	}
	return k.head.returning
}

// Received ends a run, whose snapshot has just been taken.
func (k *Keeper) Received(tx *blockstore.Tx, run RunID) {
	k.head.returning, k.receiving = 0, false
	k.saveHead(tx)
	k.Untie(tx, func(tie Tie) bool { return tie.Kind != Sent })
	k.Tie(tx, Tie{Kind: Whole, Run: run})
}
