package placement

// MaxUnsettled bounds the data that lies on fast members alone, and so the time that an unmount takes to settle.
const MaxUnsettled = 32 << 30

const (
	maxLeftFree = 4 << 30
	maxCache    = 8 << 30
)

// FastRoom returns the bytes that a fast member may still be given; it may be negative. Its filesystem
// has a size, and may be the system's, so a quarter of that stays free, or maxLeftFree if that is less.
func FastRoom(r Reserve, s Supply, size, held int64) int64 {
	return min(r.Room(s, Data)-min(size/4, maxLeftFree), MaxUnsettled-held)
}

// CacheRoom returns how much a fast member may cache, which holds so much unsettled data and has room for more.
func CacheRoom(room, held int64) int64 { return max(0, min((room+held)/3, room, maxCache)) }

// RoomToRest returns the room for data that the hard disks must have while so much is unsettled. Only settling frees
// room on them, so it begins well before a write would be refused.
func RoomToRest(unsettled, stripe int64) int64 { return unsettled + unsettled/4 + 2*stripe }

// AwaitsFast reports stripes on fast members that cannot be read, and may be once an absent one is back.
func (p *Pool) AwaitsFast() bool {
	for _, g := range p.Unsettled {
		if g.Margin(p.readable) < 0 && g.Margin(Anywhere) >= 0 {
			return true
		}
	}
	return false
}
