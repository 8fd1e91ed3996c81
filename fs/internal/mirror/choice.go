package mirror

// A Choice is the part of a tree that some folders make up, with the folders that lead to them. Nil is the whole tree.
type Choice struct {
	inside, above, tops Set
	moreNames           map[uint64]uint32 // of the files that have several inside
}

// NewChoice returns a choice of nothing.
func NewChoice() *Choice {
	return &Choice{inside: Set{}, above: Set{}, tops: Set{}, moreNames: map[uint64]uint32{}}
}

// Choose adds a folder, given those that lead to it. It reports whether its contents are still to be met.
func (c *Choice) Choose(way []uint64, folder uint64) bool {
	for _, dir := range way {
		c.above.Add(dir)
	}
	c.tops.Add(folder)
	return c.inside.Add(folder)
}

// Meet adds what a name in a chosen folder stands for, and reports whether that is new.
func (c *Choice) Meet(inode uint64, isDir bool) bool {
	first := c.inside.Add(inode)
	if !first && !isDir {
		c.moreNames[inode]++
	}
	return first
}

// Has reports whether an inode is to be copied.
func (c *Choice) Has(inode uint64) bool { return c == nil || c.inside.Has(inode) || c.above.Has(inode) }

// Trims reports a folder that only leads to chosen ones.
func (c *Choice) Trims(dir uint64) bool { return c != nil && !c.inside.Has(dir) }

// Lists reports whether the copy of a folder has a name of child.
func (c *Choice) Lists(dir, child uint64) bool {
	return !c.Trims(dir) || c.above.Has(child) || c.tops.Has(child)
}

// Links returns how many of the names of a file, which is no folder, its copy has.
func (c *Choice) Links(inode uint64, all uint32) uint32 {
	if c == nil {
		return all
	}
	return 1 + c.moreNames[inode]
}
