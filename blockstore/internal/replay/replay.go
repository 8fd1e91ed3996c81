// Package replay brings the host's copy of the index to the journal's head: as it is, by replaying commits, or anew from the checkpoint.
package replay

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"

	"crfs/blockstore/internal/core"
	"crfs/blockstore/internal/errs"
	"crfs/blockstore/internal/format"
	"crfs/blockstore/internal/history"
	"crfs/blockstore/internal/reader"
	"crfs/internal/index"
)

var errOffChain = errors.New("it does not lie on the journal")

// A loader fills the index, under the index lock.
type loader struct {
	*core.Core
	*core.State
	reader *reader.Reader
}

// Open deals with an index that was just opened, and found to have the given damage, if any, and has it heal from then
// on. Where it or the host's receipt knows of commits that the present members may lack, it bars the store from writing.
func Open(c *core.Core, r *reader.Reader, damage error) error {
	return c.Try(func(s *core.State) error {
		l := loader{c, s, r}
		if err := l.update(damage); err != nil {
			return err
		}
		s.Index.Refill = l.heal
		return s.Ledger.Load()
	})
}

// GoBack gives up what the index knows beyond the journal, and lifts the bar.
func GoBack(c *core.Core, s *core.State, r *reader.Reader) error {
	c.Members.Log.Warn("going back to the newest commit that these disks hold", "absent", s.Quorum.Absent())
	if err := (loader{c, s, r}).rebuild(nil); err != nil {
		return err
	}
	s.Index.Take()
	if err := s.Ledger.Load(); err != nil {
		return err
	}
	s.Quorum.Barred, s.Quorum.Ahead = nil, false
	return nil
}

func (l loader) update(damage error) error {
	j := l.Journal
	if l.Quorum.LeftOut() {
		l.bar()
	}
	have, err := format.ParseStamp(l.Index.Stamp())
	switch {
	case err != nil:
		return l.rebuild(damage)
	case have.Pool != l.Pool:
		return l.rebuild(errors.New("it is another pool's"))
	case have.At.Position == j.Head():
		return nil
	case !history.MayDiscard(have, j.Current(), l.Quorum.Turnout()):
		l.bar()
		l.Quorum.Ahead = have.Branch == j.Current().LastBranch() && have.At.Compare(j.Head()) > 0
		return nil
	}
	// Every segment is read first, so that the index is left as it is unless it can be brought to the head.
	if err = l.replay(nil, have.At.Position); err == nil {
		err = l.replay(l.Index, have.At.Position)
	}
	if err == nil {
		return l.Index.FlushNow(j.Stamp(have.Acknowledged.Seq).Encode())
	}
	if errors.Is(err, index.ErrDiskFull) {
		return err
	}
	return l.rebuild(err)
}

func (l loader) bar() {
	l.Quorum.Barred = fmt.Errorf("%w: its newest commits are only on absent disks (%s); bring those back and mount again, "+
		"or mount with --force to go back to what these disks hold", errs.ErrReadOnly, l.Quorum.Absent())
}

// rebuild replaces the index with one from the members. The old one stays unless the new one is whole.
func (l loader) rebuild(cause error) error {
	if cause != nil {
		l.Members.Log.Warn("rebuilding the index from the disks", "reason", cause)
	}
	err := l.Index.Rebuild(l.refill)
	if absent := l.Quorum.Absent(); errors.Is(err, errs.ErrUnreadable) && absent != "" {
		return fmt.Errorf("%w to rebuild the index; absent: %s: %w", errs.ErrTooFew, absent, err)
	}
	if err != nil {
		return fmt.Errorf("rebuild the index: %w", err)
	}
	return nil
}

// heal is the index's Refill, for damage that is met while the pool is open.
func (l loader) heal(empty *index.Index, cause error) error {
	if err := l.Quorum.Barred; err != nil {
		return err
	}
	l.Members.Log.Warn("rebuilding the index from the disks", "reason", cause)
	return l.refill(empty)
}

// refill loads an empty index from the checkpoint and the journal, and stamps it unless the head is still to be acknowledged.
func (l loader) refill(x *index.Index) error {
	j := l.Journal
	from := j.Current().Checkpoint
	source := bufio.NewReader(l.reader.Stream(from.Stripes, l.ShardPages))
	if from.HasFile() {
		source = l.Copies.ReadCheckpoint(from)
	}
	if err := x.Apply(source); err != nil {
		return fmt.Errorf("read the checkpoint: %w", err)
	}
	if err := l.replay(x, from.At); err != nil || j.Durable() < j.Head().Seq {
		return err
	}
	return x.FlushNow(j.Stamp(0).Encode())
}

// replay applies all commits after from to x, or with a nil x only reads them.
func (l loader) replay(x *index.Index, from format.Position) error {
	current := l.Journal.Current()
	for _, ref := range current.Refs() {
		if ref.Last.Seq <= from.Seq {
			continue
		}
		g, err := l.Copies.Load(current, ref)
		if err != nil {
			return err
		}
		if from.Seq < g.After.Seq || g.Position(int(from.Seq-g.After.Seq)) != from {
			return errOffChain
		}
		for i := from.Seq - g.After.Seq; x != nil && i < uint64(g.Commits()); i++ {
			if err := x.Apply(bytes.NewReader(g.Changes[i])); err != nil {
				return err
			}
		}
		from = g.Head()
	}
	if from != current.Head() {
		return errOffChain
	}
	return nil
}

// AtHead reports whether the index shows the tree of the journal's last commit.
func AtHead(s *core.State) bool {
	have, err := format.ParseStamp(s.Index.Stamp())
	return err == nil && have.At.Position == s.Journal.Head()
}
