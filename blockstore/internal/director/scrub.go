package director

import (
	"bytes"
	"context"
	"crypto/sha256"
	"slices"
	"sync/atomic"

	"crfs/blockstore/internal/buffers"
	"crfs/blockstore/internal/format"
	"crfs/blockstore/internal/member"
	"crfs/blockstore/internal/party"
	"crfs/blockstore/internal/sketch"
	"crfs/coding"
	"crfs/internal/disk"
)

// Scrub has each host verify and sketch its shards of a borrowed stripe. It returns those that are sound, which agree with
// each other, and has the rest marked as damaged. Unless it says that it is done, the stripe is left to the mender.
func (d *Director) Scrub(st *format.Stripe) (sound coding.Set, done bool) {
	if !d.reaches(st) || !d.ordinary(st) {
		return 0, false
	}
	seed, sketches, failures := d.newSeed(), make([]sketch.Sketch, len(st.Members)), make([]error, len(st.Members))
	d.members.Run.Parallel(len(st.Members), func(shard int) {
		if c := d.members.Get(st.Members[shard]); c.Live() {
			sketches[shard], failures[shard] = d.sketchOf(c, st, shard, seed)
		}
	})
	for shard, s := range sketches {
		if s != nil {
			sound = sound.With(shard)
		}
	}
	switch {
	case slices.ContainsFunc(failures, disk.Shortage), sound.Len() <= st.Code.K && st.Encrypted:
		return 0, false
	case sound.Len() > st.Code.K && sketch.Codeword(st.Code, sketches) == nil:
		d.examine(st, seed, sketches, new(atomic.Int64))
		return 0, false
	}
	for shard, err := range failures {
		if err != nil {
			d.reader.ShardFailed(d.members.Get(st.Members[shard]), st, shard, err)
		}
	}
	return sound, true
}

// ordinary reports that nothing is known against a shard that could be read. An encrypted
// stripe with no shard to spare can be checked only by its tags, which need the key.
func (d *Director) ordinary(st *format.Stripe) bool {
	for shard, id := range st.Members {
		if st.Damaged.Has(shard) && d.members.Live(id) {
			return false
		}
	}
	return st.Disputed == 0 && (!st.Encrypted || d.members.SoundShards(st).Len() > st.Code.K)
}

// sketchOf reads a shard from here if its host does not sketch it, whatever the reason.
func (d *Director) sketchOf(c *member.Conn, st *format.Stripe, shard int, seed sketch.Seed) (sketch.Sketch, error) {
	if far := d.caller(c); far != nil {
		s, err := party.Client{Caller: far}.Scrub(party.FileOf(c, st, shard), seed)
		if err == nil {
			d.members.Traffic.Read.Add(st.ShardBytes())
			return s, nil
		}
	}
	return sketchHere(c, st, shard, seed)
}

func sketchHere(c *member.Conn, st *format.Stripe, shard int, seed sketch.Seed) (sketch.Sketch, error) {
	blocks, _, err := c.LoadShard(st, shard)
	if err != nil {
		return nil, err
	}
	defer buffers.PutBlock(blocks...)
	return sketch.Of(seed, st.Shape().Pages, blocks...), nil
}

// examine fetches the shards whose sketches disagree, names the hosts that sketched theirs wrongly, and reports whether any did.
func (d *Director) examine(st *format.Stripe, seed sketch.Seed, claims []sketch.Sketch, fetched *atomic.Int64) (found bool) {
	for shard, claim := range claims {
		c := d.members.Get(st.Members[shard])
		far := d.caller(c)
		if claim == nil || far == nil {
			continue
		}
		own, err := sketchHere(c, st, shard, seed)
		if err != nil { // the mender meets it again
			continue
		}
		fetched.Add(st.ShardBytes())
		if !bytes.Equal(own, claim) {
			d.name(&role{shard: shard, conn: c, far: far}, st, "its sketch of a shard is not that of the shard")
			found = true
		}
	}
	return found
}

// Unvouched returns those of conns whose copies of a segment or a checkpoint must still be read. Of the copies
// that their hosts show to be the same in the first size bytes, it has one verified for all.
func (d *Director) Unvouched(ctx context.Context, conns []*member.Conn, name string, size int64, verify func(*member.Conn) (sound bool)) (rest []*member.Conn) {
	if !slices.ContainsFunc(conns, func(c *member.Conn) bool { return d.caller(c) != nil }) {
		return conns
	}
	digests := make([]string, len(conns))
	d.members.Run.Parallel(len(conns), func(i int) { digests[i] = d.digest(ctx, conns[i], name, size) })
	sound := map[string]bool{}
	// A member of this host comes first: verifying its copy moves nothing.
	for _, near := range []bool{true, false} {
		for i, c := range conns {
			switch {
			case (hostOf(c) == "") != near, sound[digests[i]]:
			case digests[i] != "" && verify(c):
				sound[digests[i]] = true
			default:
				rest = append(rest, c)
			}
		}
	}
	return rest
}

// digest is empty if it cannot be had without moving the file.
func (d *Director) digest(ctx context.Context, c *member.Conn, name string, size int64) string {
	client := party.Client{Caller: d.caller(c)}
	if hostOf(c) == "" {
		client.Caller = d.here.NewHost(c.Disk())
	}
	all := sha256.New()
	for offset := int64(0); offset < size; offset += party.MaxDigested {
		if client.Caller == nil || ctx.Err() != nil {
			return ""
		}
		sum, err := client.Digest(name, offset, int(min(party.MaxDigested, size-offset)))
		if err != nil {
			return ""
		}
		all.Write(sum[:])
	}
	return string(all.Sum(nil))
}
