package journal

import "crfs/blockstore/internal/format"

// lag is how the voters stand to the journal while the pool is not awake. It is zero while they have all of it.
type lag struct {
	behind  bool // they may lack acknowledged commits
	resting bool // and take none
	// The journal and the checkpoint that lie on them, as far as that is known.
	journalBytes, checkpointBytes int64
}

// Rest returns the phase that the next commit will have.
func (j *Journal) Rest() format.Rest { return j.next.Rest }

// Resting reports that the voters take no commits.
func (j *Journal) Resting() bool { return j.lag.resting }

// Settled reports that the voters hold every acknowledged commit. Until then they hold an older tree, and nothing may be deleted on them.
func (j *Journal) Settled() bool { return !j.lag.behind }

// Borne returns the size of the journal and of the checkpoint that the voters hold.
func (j *Journal) Borne() (journal, checkpoint int64) {
	if j.lag.behind {
		return j.lag.journalBytes, j.lag.checkpointBytes
	}
	return j.Bytes(), j.next.Checkpoint.Bytes
}

// Hand has the next commit be a handover, which all members take. The voters must hold the journal up to it.
// Once it is acknowledged the pool is awake, unless Lead is called before the next.
func (j *Journal) Hand(since int64) {
	j.next.Rest, j.lag.resting = format.Rest{Phase: format.Handover, Since: since}, false
	j.Amend()
}

// Lead gives later commits to the fast members alone. The head must be a handover that was acknowledged.
func (j *Journal) Lead() {
	j.next.Rest = format.Rest{Phase: format.Resting, Since: j.current.Rest.Since}
	j.lag = lag{behind: true, resting: true, journalBytes: j.Bytes(), checkpointBytes: j.current.Checkpoint.Bytes}
	j.Amend()
}

// endHandover follows each acknowledgement.
func (j *Journal) endHandover() {
	if j.current.Rest.Phase == format.Handover && j.next.Rest.Phase == format.Handover {
		j.next.Rest, j.lag = format.Rest{}, lag{}
		j.Amend()
	}
}
