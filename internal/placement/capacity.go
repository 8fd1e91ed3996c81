package placement

import (
	"slices"

	"crfs/coding"
)

// DataIn returns the data that stripes of a code hold, with its checksums, if each of their shard positions takes shardBytes.
func DataIn(code coding.Spec, shardBytes int64) int64 {
	return shardBytes * int64(code.Sources()) / int64(code.Alpha())
}

// Capacity returns the data that stripes hold once they have filled members with so much room.
// Where those are fewer than the narrowest stripe has shards, each takes one and the rest wait for repair.
func (r Rule) Capacity(room []int64) (data int64) {
	if len(room) == 0 {
		return 0
	}
	if len(room) < r.At(0).K {
		r = r.Narrowed()
	}
	if len(room) < r.Narrowest() {
		return DataIn(r.At(0), Depth(room, len(room)))
	}
	return r.whole(room)
}

// whole is Capacity for stripes that get all their shards.
func (r Rule) whole(room []int64) (data int64) {
	for _, l := range r.Layers(room) {
		data += DataIn(l.Code, l.Depth)
	}
	return data
}

func (r Rule) wholeOn(rooms []Room) int64 { return r.whole(r.Fold(rooms)) }

// A Layer is all the stripes of one code.
type Layer struct {
	Code  coding.Spec
	Depth int64 // the bytes of each shard position
}

// Layers returns the stripes that fill members with so much room, if each stripe goes to the emptiest, the widest first.
// With Auto they hold the sum of all but the m largest, as far as the widest stripe allows.
func (r Rule) Layers(room []int64) (layers []Layer) {
	room = slices.Sorted(slices.Values(room))
	level := Depth(room, r.Code.N)
	if level > 0 {
		layers = append(layers, Layer{r.Code, level})
	}
	// Only the members that were in every one of those stripes still have room, and they are fewer than the width.
	for n := min(len(room), r.Code.N-1); n >= r.Narrowest(); n-- {
		if smallest := room[len(room)-n]; smallest > level {
			layers, level = append(layers, Layer{r.At(n), smallest - level}), smallest
		}
	}
	return layers
}

// Depth returns the most bytes of each shard position that stripes of one width can
// take from room. No member holds two shards of a stripe, so the largest may not be filled.
func Depth(room []int64, width int) int64 {
	if len(room) < width {
		return 0
	}
	room = slices.Sorted(slices.Values(room))
	var sum int64
	for _, r := range room {
		sum += max(0, r)
	}
	for _, r := range slices.Backward(room) {
		if r <= sum/int64(width) || width == 1 {
			break
		}
		sum, width = sum-r, width-1
	}
	return sum / int64(width)
}
