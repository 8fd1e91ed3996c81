package blockstore

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"slices"
	"time"

	"crfs/blockstore/internal/core"
	"crfs/blockstore/internal/format"
	"crfs/blockstore/internal/member"
	"crfs/blockstore/internal/survey"
	"crfs/blockstore/internal/task"
	"crfs/coding"
	"crfs/internal/crypt"
)

// A LockedError reports an encrypted pool that Options.Secret does not open. It says what the disks tell without one.
type LockedError struct {
	Pool      PoolID
	Code      coding.Spec
	AutoWidth bool // Code is then that of the widest stripes
	Cipher    string
	Disks     []Disk // the members, present or not, and then the other directories

	keys  crypt.List
	sure  bool // more than half of the members are there, so the list of keys is the newest
	cause error
}

func (e *LockedError) Error() string { return e.cause.Error() }
func (e *LockedError) Unwrap() error { return e.cause }

// Disks that were swapped for a plain pool of the same id must not get the owner's files.
var errPlain = errors.New("a key is given, but the pool is not encrypted; if it never was, remove key_file from its config")

// encrypt gives a new pool a key, which the options' secret opens.
func (o Options) encrypt(h *format.Header, d *member.Dialer) {
	key, list := crypt.NewList(h.Pool, cmp.Or(o.Cipher, crypt.BestCipher()), o.Secret, time.Now())
	h.Keys, h.Features, d.Key = list, append(h.Features, format.Encryption), repeatable(key, d.Run)
}

func repeatable(key *crypt.Key, run task.Runner) *crypt.Key {
	if !run.Serial() {
		return key
	}
	return key.WithRandom(func(salt []byte) {
		drawn := run.Random16()
		copy(salt, drawn[:])
	})
}

// settle is survey.Settle for a pool that may be encrypted. It then gives the dialer the pool's key.
func settle(d *member.Dialer, found []*survey.Result, opts Options) (members []*survey.Result, head *format.Segment, err error) {
	pool, err := survey.ChoosePool(found, opts.Pool)
	if err != nil {
		return nil, nil, err
	}
	// Any disk's list may give the key, as the one that looks newest may have been changed. With it the true newest is found.
	lists := survey.KeyLists(found, pool)
	for i := 0; i < len(lists) && d.Key == nil; i++ {
		if key, _, err := lists[i].Unlock(opts.Secret); err == nil {
			d.Key = repeatable(key, d.Run)
			survey.Authenticate(*d, found, pool)
		}
	}
	if opts.Unsettled {
		members, head, err = survey.SettleOnFast(found, pool)
	} else {
		members, head, err = survey.Settle(found, pool)
	}
	if err == nil && opts.Older && survey.GoBack(members, head) {
		members, head, err = survey.Settle(found, pool)
	}
	switch {
	case err != nil:
	case head.Encrypted():
		if _, _, cause := head.Keys.Unlock(opts.Secret); cause != nil {
			err = locked(head, found, members, cause)
		}
	case len(lists) > 0:
		err = fmt.Errorf("some disks of pool %s are encrypted and some are not; take out those that are not", pool)
	case opts.Secret != nil:
		err = errPlain
	}
	return members, head, err
}

func locked(head *format.Segment, found, members []*survey.Result, cause error) *LockedError {
	e := &LockedError{Pool: head.Pool, Code: head.Roster.Code, AutoWidth: head.Roster.Auto, Cipher: head.Keys.Cipher.String(), keys: head.Keys, cause: cause}
	slow := slices.DeleteFunc(slices.Clone(members), (*survey.Result).Fast)
	e.sure = 2*len(slow) > len(head.Roster.Voters())
	if !e.sure && errors.Is(cause, crypt.ErrWrongSecret) {
		e.cause = fmt.Errorf("%w (these disks alone may be from before a change of keys, and then need the earlier secret)", cause)
	}
	for _, m := range head.Roster.Members {
		d := Disk{Member: m.ID, ID: tokenText(m.Token), Path: m.Path, State: Absent, Leaving: m.Leaving, Fast: m.Fast}
		if i := slices.IndexFunc(members, func(r *survey.Result) bool { return r.ID() == m.ID }); i >= 0 {
			d.Path, d.State, d.Info = members[i].Path, Online, members[i].Info()
		}
		e.Disks = append(e.Disks, d)
	}
	for _, r := range found {
		if d := describe(r); d.State != Returned && d.State != Absent {
			e.Disks = append(e.Disks, d)
		}
	}
	return e
}

// worthWaiting reports an error of settle that a late disk may yet cure.
func worthWaiting(err error) bool {
	e, isLocked := errors.AsType[*LockedError](err)
	return errors.Is(err, ErrTooFew) || isLocked && !e.sure && errors.Is(err, crypt.ErrWrongSecret)
}

// ReadKeys returns the wrapped keys of the pool that Open would open, or none if it is not encrypted. It needs no secret.
func ReadKeys(opts Options) (crypt.List, error) {
	opts.Secret = nil
	dialer := opts.withDefaults().dialer()
	found := survey.Look(dialer, opts.Paths, opts.Pool)
	defer dialer.Release(survey.Conns(found)...)
	_, _, err := settle(&dialer, found, opts)
	if e, ok := errors.AsType[*LockedError](err); ok {
		return e.keys, nil
	}
	return crypt.List{}, err
}

// Keys returns the pool's wrapped keys, or none if it is not encrypted.
func (s *Store) Keys() crypt.List {
	return core.Get(s.core, func(state *core.State) crypt.List { return state.Journal.Keys() })
}

// SetKeys makes next the pool's list of keys, if that still is old, and returns once that is durable. It rewrites no data.
func (s *Store) SetKeys(old, next crypt.List) error {
	err := s.core.Try(func(state *core.State) error {
		switch now, refusal := state.Journal.Keys(), state.Gate.Refusal(); {
		case refusal != nil:
			return refusal
		case !state.Journal.Settled():
			return errors.New("the pool is resting, and the hard disks would keep the old keys; run crfs settle, and try again")
		case len(now.Keys) == 0 || len(next.Keys) == 0 || next.Pool != now.Pool || next.Cipher != now.Cipher:
			return errors.New("those keys are not this pool's")
		case !bytes.Equal(now.Encode(), old.Encode()):
			return errors.New("the pool's keys have just been changed by someone else; try again")
		}
		state.Journal.SetKeys(next)
		return nil
	})
	if err != nil {
		return err
	}
	if err := s.Commit(); err != nil {
		return fmt.Errorf("the keys may or may not have changed, so keep both the old secret and the new: %w", err)
	}
	// The headers of older segments still hold a key that was removed, until a checkpoint replaces them.
	if slices.ContainsFunc(old.Keys, func(w crypt.Wrapped) bool { return !slices.Contains(next.Keys, w) }) {
		if err := s.Checkpoint(); err != nil {
			s.core.Members.Log.Warn("the removed key stays on the disks until the next checkpoint", "error", err)
		}
	}
	return nil
}
