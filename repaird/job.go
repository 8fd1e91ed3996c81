package repaird

import (
	"context"
	"errors"
	"slices"
	"time"

	"crfs/blockstore"
	"crfs/coding"
)

// A Report says what a piece of work did. Sizes are in bytes.
type Report struct {
	Stripes  int64 `json:"stripes"`
	Shards   int64 `json:"shards"`
	Written  int64 `json:"written_bytes"`
	Read     int64 `json:"read_bytes"`        // from the members
	Traffic  int64 `json:"traffic_bytes"`     // that reached the newcomers
	Decoding int64 `json:"decode_read_bytes"` // what plain decoding would have read

	// Stripes by how their shards were made.
	Cooperative int64    `json:"cooperative_stripes"`
	Decoded     int64    `json:"decoded_stripes"`
	Copied      int64    `json:"copied_stripes"`
	WhyDecoded  []string `json:"why_decoded,omitempty"`

	Adopted []string `json:"adopted,omitempty"` // the paths of blank disks that became members

	Unrecoverable int64    `json:"unrecoverable_stripes"`
	Files         []string `json:"damaged_files,omitempty"` // the first of those that they hold
	FileCount     int64    `json:"damaged_count"`

	Took time.Duration `json:"nanoseconds"`
}

func (r *Report) add(done blockstore.Mended) {
	r.Stripes += int64(count(done.Shards > 0))
	r.Shards += int64(done.Shards)
	r.Written += done.Written
	r.Read += done.Read
	r.Traffic += done.Traffic
	r.Decoding += done.Decoding
}

func (r *Report) decoded(why string) {
	if r.Decoded++; !slices.Contains(r.WhyDecoded, why) {
		r.WhyDecoded = append(r.WhyDecoded, why)
	}
}

// A job is one run of long work, in passes over the stripes.
type job struct {
	// Guarded by mu.
	kind, detail string
	started      time.Time
	done, total  int64
	resumedAt    int64 // what was done before it started
	report       Report
	failure      error // the first of this pass that concerned only one stripe
	progressed   bool  // in this pass
	ended        bool
	err          error

	// Owned by the turn.
	pass     *pass
	method   coding.Method
	thorough bool // every member is to be reconciled
}

// A pass is one walk through the stripes, or for mending one for each margin.
type pass struct {
	after    blockstore.StripeID
	roll     string // of the view that it began with
	outlook  string
	margins  []int                         // that mending has yet to walk for
	capacity map[blockstore.MemberID]int64 // for converting: what each taker could hold
	levels   levels                        // for rebalancing
}

// A trade is one kind of long work, of which at most one job runs.
type trade struct {
	job     *job   // written with both the turn and mu
	stuck   error  // why the last job ended short; likewise
	outlook string // with which it did
	gate    gate
}

// worthTrying keeps an idle pool quiet: work that got stuck waits for something to change.
func (t *trade) worthTrying(v *view, left int64) bool {
	return v.ReadOnly == nil && t.gate.open(v) && (t.gate.roll != v.roll || t.outlook != v.outlook(left))
}

// begin returns the trade's job, which it starts if none runs.
func (d *Daemon) begin(t *trade, kind string) *job {
	d.mu.Lock()
	defer d.mu.Unlock()
	if t.job == nil {
		t.job = &job{kind: kind, started: d.now()}
	}
	return t.job
}

func (d *Daemon) beginPass(j *job, v *view, left int64) {
	j.pass = &pass{roll: v.roll, outlook: v.outlook(left)}
	d.locked(func() { j.failure, j.progressed = nil, false })
}

// end closes the trade's job once its work is durable, and returns why it fell
// short, if it did. With left, there are stripes that it could do nothing for.
func (d *Daemon) end(ctx context.Context, t *trade, left bool, err error) error {
	if ctx.Err() != nil && err != nil {
		return nil // whoever takes the next turn goes on
	}
	j := t.job
	if failure := d.store.Commit(); err == nil {
		err = failure
	}
	v := d.view()
	if t.outlook = ""; j.pass != nil && j.pass.roll == v.roll {
		t.outlook = j.pass.outlook
	}
	if err != nil || left {
		t.gate.shut(v, time.Minute)
	} else {
		t.gate = gate{}
	}
	if err != nil && (t.stuck == nil || t.stuck.Error() != err.Error()) {
		d.log.Error("the "+j.kind+" has stopped", "error", err)
	}
	files, fileCount := d.damagedFiles(v, true)
	d.locked(func() {
		j.report.Unrecoverable, j.report.Files, j.report.FileCount = v.Unreadable, files, fileCount
		j.report.Took, j.ended, j.err = v.now.Sub(j.started), true, err
		t.job, t.stuck = nil, err
	})
	return err
}

// stripeFailed notes a failure that leaves other stripes worth trying, and returns any that does not.
func (d *Daemon) stripeFailed(j *job, err error) error {
	if errors.Is(err, blockstore.ErrReadOnly) {
		return err
	}
	d.locked(func() {
		if j.failure == nil {
			j.failure = err
		}
	})
	return nil
}
