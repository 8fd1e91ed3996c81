package coding

import (
	"sync/atomic"

	lru "github.com/hashicorp/golang-lru/v2"
)

// Plans range from a few hundred bytes to a megabyte, so both limits are needed.
const (
	cachedPlans     = 8192
	cachedPlanBytes = 16 << 20
)

var plans = newPlanCache(cachedPlans, cachedPlanBytes)

type planKey struct {
	spec            Spec
	want            uint64 // a hash, so a hit must be compared with the request
	lost, available Set
	method          Method
	read            bool
}

// hashSubs is FNV-1a over whole sub-chunk names.
func hashSubs(subs []Sub) uint64 {
	h := uint64(14695981039346656037)
	for _, s := range subs {
		h = (h ^ uint64(s.Shard*maxAlpha+s.Index)) * 1099511628211
	}
	return h
}

type planCache struct {
	recent   *lru.Cache[planKey, *Plan]
	bytes    atomic.Int64
	maxBytes int64
}

func newPlanCache(maxPlans int, maxBytes int64) *planCache {
	c := &planCache{maxBytes: maxBytes}
	c.recent = must(lru.NewWithEvict(maxPlans, func(_ planKey, p *Plan) { c.bytes.Add(-p.footprint) }))
	return c
}

func (c *planCache) get(key planKey) (*Plan, bool) { return c.recent.Get(key) }

func (c *planCache) add(key planKey, p *Plan) {
	// Never replace an entry: that would skip the eviction callback.
	if found, _ := c.recent.ContainsOrAdd(key, p); found {
		return
	}
	c.bytes.Add(p.footprint)
	for c.bytes.Load() > c.maxBytes && c.recent.Len() > 1 {
		c.recent.RemoveOldest()
	}
}
