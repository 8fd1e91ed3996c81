package members

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"crfs/blockstore"
	"crfs/internal/location"
	"crfs/repaird/internal/view"
	"crfs/repaird/internal/watch"
)

// joinDelay is the most that a replacement waits while a rebuild is under way:
// long enough to see that nobody is filling the directory.
const joinDelay = 2 * time.Second

// A Policy says when blank disks are adopted unasked.
type Policy struct {
	AutoReplace bool          // adopt a blank disk that is where an absent member was
	Delay       time.Duration // how long replacements are gathered
	Threshold   int           // how many to wait for, while every stripe has redundancy left
}

// An Adopter puts blank disks in the places of absent members. Its only state is
// its policy. AdoptDue and AdoptAll need the daemon's turn; the rest is safe for concurrent use.
type Adopter struct {
	changes *Changes
	watcher *watch.Watcher
	policy  atomic.Pointer[Policy]
}

// NewAdopter returns an Adopter with the zero policy.
func NewAdopter(changes *Changes) *Adopter {
	a := &Adopter{changes: changes, watcher: changes.watcher}
	a.SetPolicy(Policy{})
	return a
}

// SetPolicy takes effect at the next look.
func (a *Adopter) SetPolicy(p Policy) { a.policy.Store(&p) }

// A candidate is a blank directory, and the member whose place it can take.
type candidate struct {
	watch.Dir
	old blockstore.MemberID
}

// candidates returns the replacements that may be adopted, and a hot spare for each other member that is overdue.
func (a *Adopter) candidates(v *view.View) (list []candidate) {
	offer := func(dir watch.Dir, old blockstore.Disk) {
		taken := slices.ContainsFunc(list, func(c candidate) bool { return c.Path == dir.Path || c.old == old.Member })
		if !taken && adoptable(dir.Found) && v.CanDrain(old, &dir.Found) == nil {
			list = append(list, candidate{dir, old.Member})
		}
	}
	dirs := a.watcher.Dirs()
	for _, dir := range dirs {
		if old, ok := v.ReplacedBy(dir.Found); ok && dir.Role == watch.Disk && a.policy.Load().AutoReplace {
			offer(dir, old)
		}
	}
	for _, old := range v.Disks {
		for _, dir := range dirs {
			if isBlankSpare(dir) && v.Overdue(old) && !old.Leaving && old.Held > 0 && mounted(dir, old) {
				offer(dir, old)
			}
		}
	}
	return list
}

var errRelayed = errors.New("another host or program serves it, so a new disk looks the same as one that is not mounted there; " +
	"if it is a new disk, name it with crfs disk replace")

// adoptable reports a blank directory that has passed the checks, and is shown to be on a disk.
func adoptable(found blockstore.Disk) bool {
	return found.State == blockstore.Blank && found.Detail == "" && !found.Relayed
}

func isBlankSpare(dir watch.Dir) bool {
	return dir.Role == watch.HotSpare && dir.Found.State == blockstore.Blank
}

// mounted tells a hot spare from the bare mount point that its disk leaves
// behind, by comparing it with the member that it would stand in for.
func mounted(dir watch.Dir, old blockstore.Disk) bool {
	// The two may lie on different hosts, which are likely to be laid out alike.
	spare := dir.Found
	spare.Path, spare.Mount, old.Path, old.Mount = location.PathOf(spare.Path), location.PathOf(spare.Mount), location.PathOf(old.Path), location.PathOf(old.Mount)
	// A bind mount is there whether or not its disk is, and then shows a folder of the system's own disk.
	if spare.Mount != old.Mount && spare.Root != "/" && spare.Root != old.Root {
		return false
	}
	if spare.Mount == old.Mount || spare.Mount == spare.Path || dir.MountPoint {
		return true
	}
	above := strings.HasPrefix(old.Mount, strings.TrimSuffix(spare.Mount, "/")+"/")
	return old.Mount != old.Path && !above
}

// HasReplacement reports whether a blank disk waits in a member's own place, which shows that the member is gone.
func (a *Adopter) HasReplacement(v *view.View) bool {
	return slices.ContainsFunc(a.candidates(v), func(c candidate) bool { return c.Found.Replaces != 0 })
}

// AdoptDue takes in the candidates together, once the last has waited long enough for others.
func (a *Adopter) AdoptDue(v *view.View, rebuilding bool) (busy bool, err error) {
	if v.ReadOnly != nil {
		return false, nil
	}
	policy := a.policy.Load()
	list := slices.DeleteFunc(a.candidates(v), func(c candidate) bool { return v.Now.Before(c.NextTry) })
	delay, enough := policy.Delay, len(list) >= policy.Threshold || v.Margin <= 0
	if rebuilding {
		delay, enough = min(delay, joinDelay), true
	}
	recent := func(c candidate) bool { return v.Now.Sub(c.Since) < delay }
	// A disk that keeps coming and going must not hold up the others for ever.
	waitedLong := func(c candidate) bool { return v.Now.Sub(c.Since) >= 4*delay }
	if len(list) == 0 || !enough || slices.ContainsFunc(list, recent) && !slices.ContainsFunc(list, waitedLong) {
		return false, nil
	}
	if _, err = a.adopt(slices.DeleteFunc(list, recent)); err != nil {
		a.changes.log.Error("a blank disk could not be adopted", "error", err)
	}
	return true, err
}

// AdoptAll takes in every candidate now, and returns their paths.
func (a *Adopter) AdoptAll(v *view.View) ([]string, error) { return a.adopt(a.candidates(v)) }

// adopt skips a candidate that has changed since it was last inspected.
func (a *Adopter) adopt(list []candidate) (adopted []string, err error) {
	for _, c := range list {
		now := a.watcher.Inspect(c.Path)
		if !adoptable(now) || now.Mount != c.Found.Mount || now.Root != c.Found.Root || now.Replaces != c.Found.Replaces {
			continue
		}
		if failure := a.changes.Join(now, c.old); failure != nil {
			a.watcher.AdoptionFailed(c.Path, failure)
			err = errors.Join(err, failure)
		} else {
			adopted = append(adopted, now.Path)
		}
	}
	return adopted, err
}

// Refusals says why the replacements that stand ready will not be adopted.
func (a *Adopter) Refusals(v *view.View) (err error) {
	for _, dir := range a.watcher.Dirs() {
		if why := a.refusal(v, dir); why != nil && dir.Role == watch.Disk {
			err = errors.Join(err, fmt.Errorf("%q was not adopted: %w", dir.Path, why))
		}
	}
	return err
}

func (a *Adopter) refusal(v *view.View, dir watch.Dir) error {
	old, ok := v.ReplacedBy(dir.Found)
	if !ok {
		return nil
	}
	if dir.Found.Relayed {
		return errRelayed
	}
	if !a.policy.Load().AutoReplace {
		return errors.New("auto_replace is off; use crfs disk replace, with this path as both the old and the new disk")
	}
	return v.CanDrain(old, &dir.Found)
}

// Unfit says why a replacement cannot be taken, even if the owner names it.
func (a *Adopter) Unfit(v *view.View, dir watch.Dir) error {
	old, ok := v.ReplacedBy(dir.Found)
	switch {
	case !ok:
		return nil
	case dir.Refusal != nil:
		return dir.Refusal
	}
	return v.CanDrain(old, &dir.Found)
}

// Describe adds to what was found in a directory why it waits. A daemon that is not running adopts nothing unasked.
func (a *Adopter) Describe(v *view.View, dir watch.Dir, running bool) blockstore.Disk {
	found, policy := dir.Found, a.policy.Load()
	_, replacement := v.ReplacedBy(found)
	switch why := a.refusal(v, dir); {
	case dir.Refusal != nil:
		found.Detail = dir.Refusal.Error()
	case why != nil:
		found.Detail = why.Error()
	case isBlankSpare(dir) && found.Detail != "":
	case isBlankSpare(dir) && found.Relayed:
		found.Detail = errRelayed.Error()
	case isBlankSpare(dir) && !slices.ContainsFunc(v.Disks, func(m blockstore.Disk) bool { return mounted(dir, m) }):
		found.Detail = "no disk is mounted there, so it will not be used"
	case !replacement:
		found.Replaces = 0
	case v.ReadOnly != nil || !running:
		found.Detail = "a replacement; crfs repair adopts it"
	case policy.Threshold > 1 && v.Margin > 0:
		found.Detail = fmt.Sprintf("a replacement; the rebuild waits for %d (repair.threshold)", policy.Threshold)
	default:
		found.Detail = fmt.Sprintf("a replacement; it is adopted after %v (repair.delay)", policy.Delay)
	}
	return found
}
