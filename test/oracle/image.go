package oracle

import (
	"errors"
	"fmt"
	"maps"
	"math"
	"math/rand/v2"
	"slices"

	"crfs/blockstore"
	"crfs/internal/crypt"
	"crfs/internal/disk/simdisk"
)

// An image is what is durable on some disks at one instant.
type image struct {
	host   *simdisk.Host
	secret *crypt.Secret
	disks  []*simdisk.Disk // the originals
	fast   func(*simdisk.Disk) bool
	paths  []string // of their copies on host
	heads  []head   // nil until they are asked for
}

func (o *Oracle) capture(disks []*simdisk.Disk) *image {
	m := &image{secret: o.world.Secret(), disks: disks, fast: o.world.Fast}
	for i := range disks {
		m.paths = append(m.paths, fmt.Sprint("/copy", i))
	}
	m.host = o.host.Durable(disks, m.paths)
	return m
}

func (m *image) path(d *simdisk.Disk) string { return m.paths[slices.Index(m.disks, d)] }

func (m *image) copyOf(d *simdisk.Disk) *simdisk.Disk { return m.host.Disk(m.path(d)) }

func (m *image) allHeads() []head {
	for i := len(m.heads); i < len(m.disks); i++ {
		m.heads = append(m.heads, headOf(m.copyOf(m.disks[i])))
	}
	return m.heads
}

func (m *image) head(d *simdisk.Disk) head { return m.allHeads()[slices.Index(m.disks, d)] }

func (m *image) newestHead() head { return slices.MaxFunc(m.allHeads(), head.compare) }

func (m *image) hardDisks() []*simdisk.Disk { return slices.DeleteFunc(slices.Clone(m.disks), m.fast) }

// withoutNewest returns the hard disks but for so many, those with the most commits.
func (m *image) withoutNewest(count int) []*simdisk.Disk { return m.oldest(m.hardDisks(), count) }

func (m *image) oldest(disks []*simdisk.Disk, without int) []*simdisk.Disk {
	slices.SortStableFunc(disks, func(a, b *simdisk.Disk) int { return m.head(b).compare(m.head(a)) })
	return disks[min(max(0, without), len(disks)):]
}

// open lets use read the pool that the copies of these disks hold.
func (m *image) open(disks []*simdisk.Disk, use func(*blockstore.Store) error) error {
	opts := blockstore.Options{Host: m.host, Secret: m.secret, Serial: rand.New(rand.NewPCG(0, 0))}
	for _, d := range disks {
		opts.Paths = append(opts.Paths, m.path(d))
	}
	store, err := blockstore.Open(opts)
	if err != nil {
		return err
	}
	return errors.Join(use(store), store.Close())
}

// An index is the stripe records that some disks of an image hold.
type index struct {
	from    *image
	stripes []*blockstore.Stripe
	byID    map[blockstore.StripeID]*blockstore.Stripe
	members map[blockstore.MemberID]*simdisk.Disk // those that are there
	resting bool                                  // its last commits may be on the fast members alone
}

func (m *image) index(disks []*simdisk.Disk) (*index, error) {
	ix := &index{from: m, byID: map[blockstore.StripeID]*blockstore.Stripe{}, members: map[blockstore.MemberID]*simdisk.Disk{}}
	return ix, m.open(disks, func(store *blockstore.Store) error {
		ix.resting = store.Resting()
		for _, member := range store.Status().Disks {
			if i := slices.Index(m.paths, member.Path); i >= 0 {
				ix.members[member.Member] = m.disks[i]
			}
		}
		stripes, err := store.Stripes(0, math.MaxInt)
		ix.stripes = append(stripes, store.CheckpointStripes()...)
		for _, st := range ix.stripes {
			ix.byID[st.ID] = st
		}
		return err
	})
}

// indexOf returns the newest index of an image. It is read again only after a commit or a change of disks.
func (o *Oracle) indexOf(now *image) (*index, error) {
	if last := o.newest; last != nil && slices.Equal(last.from.disks, now.disks) && slices.Equal(last.from.allHeads(), now.allHeads()) {
		return last, nil
	}
	ix, err := now.index(now.disks)
	if err != nil {
		return nil, err
	}
	o.newest = ix
	left := map[blockstore.StripeID]bool{}
	for _, d := range now.disks {
		for _, name := range now.copyOf(d).Files() {
			id, _, _ := parseShard(name)
			left[id] = true
		}
	}
	maps.DeleteFunc(o.lastSeen, func(id blockstore.StripeID, _ seen) bool { return !left[id] })
	for id, last := range o.lastSeen {
		if last.freed == nil {
			o.lastSeen[id] = seen{last.image, last.stripe, ix}
		}
	}
	for id, st := range ix.byID {
		o.lastSeen[id] = seen{now, st, nil}
	}
	return ix, nil
}

// A shardTest says whether a disk counts as holding a shard, given whether its file is whole in the image.
type shardTest func(d *simdisk.Disk, whole bool) bool

func (o *Oracle) mayHave(d *simdisk.Disk, whole bool) bool { return whole || o.world.Spoiled(d) }

func (o *Oracle) surelyHas(d *simdisk.Disk, whole bool) bool {
	return whole && !o.world.Spoiled(d) && o.presence.certain(d)
}

func (o *Oracle) hasPluggedIn(d *simdisk.Disk, whole bool) bool {
	return whole && !o.world.Spoiled(d) && slices.Contains(o.host.Plugged(), d)
}

// margin returns how many losses a stripe survives by the files in now. It is negative if the stripe cannot be read.
func (ix *index) margin(st *blockstore.Stripe, now *image, counts shardTest) int {
	if len(st.Members) == 0 {
		// A tail is in the journal, where one commit may be on its way.
		behind := func(h head) bool { return h.commit+1 < now.newestHead().commit }
		return len(slices.DeleteFunc(slices.Clone(now.allHeads()), behind)) - 1
	}
	holders := map[*simdisk.Disk]bool{}
	for shard, member := range st.Members {
		if d := ix.members[member]; slices.Contains(now.disks, d) && counts(d, now.copyOf(d).Whole(shardName(st.ID, shard), st.ShardBytes())) {
			holders[d] = true
		}
	}
	return len(holders) - st.Code.K
}

func describe(st *blockstore.Stripe) string {
	if len(st.Members) == 0 {
		return fmt.Sprintf("tail %x", uint64(st.ID))
	}
	return fmt.Sprintf("stripe %x (%v on members %v)", uint64(st.ID), st.Code, st.Members)
}
