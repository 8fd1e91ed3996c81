package oracle

import (
	"fmt"
	"slices"
	"strings"

	"crfs/blockstore"
	"crfs/internal/disk/simdisk"
)

const olderSuffix = ".older"

// checkTree judges the deletion of a segment or a checkpoint.
func (o *Oracle) checkTree(c simdisk.Call) error {
	if needed := o.needed[c.Disk]; needed != nil && !needed[c.Name] {
		return nil
	}
	now := o.captureAll()
	precious := o.checkOlderTree(c.Disk, now)
	if precious != nil && o.partOfOlderTree(c, now) {
		return precious
	}
	if c.Op == simdisk.OpRename && (c.Disk.Synced(c.Name+".tmp") || c.Disk.Synced(c.Name+".staged")) {
		return nil
	}
	alone := []*simdisk.Disk{c.Disk}
	after := o.capture(alone)
	if after.copyOf(c.Disk).Delete(c.Name) != nil {
		return nil // it was not durable
	}
	had := now.head(c.Disk)
	opened := map[string]bool{}
	after.host.SetHook(func(c simdisk.Call) error {
		opened[c.Name] = true
		return nil
	})
	if after.holdsTree(c.Disk, had) {
		if precious == nil {
			o.needed[c.Disk] = opened
		}
		return nil
	}
	if !now.holdsTree(c.Disk, now.newestHead()) {
		return nil
	}
	o.judged["tree given up"]++
	others := 0
	for _, d := range now.disks {
		if d != c.Disk && (o.world.Spoiled(d) || now.holdsTree(d, had)) {
			others++
		}
	}
	if others <= o.world.Tolerance() {
		return fmt.Errorf("the disk then no longer holds the tree of commit %v, which only %d others do", had, others)
	}
	return nil
}

// partOfOlderTree reports a file that the disk came with and has not durably set aside, or the copy that it has set aside.
func (o *Oracle) partOfOlderTree(c simdisk.Call, now *image) bool {
	came := o.arrived[c.Disk].copyOf(c.Disk)
	if !slices.Contains(came.Files(), strings.TrimSuffix(c.Name, olderSuffix)) {
		return false
	}
	if isSegment(c.Name) && !o.needsSegment(c.Disk, strings.TrimSuffix(c.Name, olderSuffix)) {
		return false
	}
	aside := commitSizes(now.copyOf(c.Disk), c.Name+olderSuffix)
	return len(aside) == 0 || !slices.Equal(aside, commitSizes(came, c.Name))
}

// needsSegment reports whether the tree that a disk came with starts in a segment or before it. One that was pruned may be back after a power cut.
func (o *Oracle) needsSegment(d *simdisk.Disk, name string) bool {
	came := o.arrived[d]
	rest := &image{secret: came.secret, disks: came.disks, paths: came.paths, host: came.host.Durable([]*simdisk.Disk{came.copyOf(d)}, came.paths)}
	for _, other := range came.copyOf(d).Files() {
		if isSegment(other) && other <= name && rest.copyOf(d).Delete(other) != nil {
			return true
		}
	}
	return !rest.holdsTree(d, came.head(d))
}

// holdsTree reports whether a disk by itself names every file, as of a commit that is no older than least.
func (m *image) holdsTree(d *simdisk.Disk, least head) bool {
	return m.head(d).compare(least) >= 0 && m.open([]*simdisk.Disk{d}, func(*blockstore.Store) error { return nil }) == nil
}

// checkOlderTree requires a disk to keep the tree that it came with, while only that names data that can be read and the newer one's cannot.
func (o *Oracle) checkOlderTree(stale *simdisk.Disk, now *image) error {
	came := o.arrived[stale]
	if came == nil || now.fast(stale) || came.head(stale).compare(now.newestHead()) >= 0 {
		return nil
	}
	if !slices.ContainsFunc(came.copyOf(stale).Files(), func(name string) bool {
		return isSegment(name) && (stale.Synced(name) || stale.Synced(name+olderSuffix))
	}) {
		delete(o.arrived, stale) // that tree is gone
		return nil
	}
	ix, err := o.indexOf(now)
	if err != nil {
		return nil // then there is no newer tree to compare it with
	}
	lost := slices.DeleteFunc(slices.Clone(ix.stripes), func(st *blockstore.Stripe) bool { return ix.margin(st, now, o.mayHave) >= 0 })
	if len(lost) == 0 {
		return nil
	}
	old, err := came.index(came.disks)
	if err != nil {
		return nil
	}
	o.judged["older tree"]++
	lost = slices.DeleteFunc(lost, func(st *blockstore.Stripe) bool { return old.byID[st.ID] != nil })
	there := func(d *simdisk.Disk, whole bool) bool { return whole && d == stale || o.surelyHas(d, whole) }
	for _, st := range old.stripes {
		if len(lost) > 0 && ix.byID[st.ID] == nil && len(st.Members) > 0 && ix.margin(st, now, there) >= 0 {
			return fmt.Errorf("only the disk's older tree names %s, which reads, while %s of the newer tree does not", describe(st), describe(lost[0]))
		}
	}
	return nil
}
