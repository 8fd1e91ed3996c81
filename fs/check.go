package fs

import (
	"cmp"
	"fmt"
	"slices"
	"syscall"

	"crfs/blockstore"
)

// linksPerBatch scales Options.Batch to the number of inodes whose names are counted in one pass.
const linksPerBatch = 1024

// Check describes to problem each way in which names, inodes, extents and
// stripes disagree. It reads no member. It is one transaction, so the
// filesystem waits for it, and problem must not use the filesystem.
func (f *FS) Check(problem func(string)) error {
	return f.view(func(t txn) error {
		c := &checker{txn: t, problem: problem}
		c.checkInodes()
		for from := Inode(0); ; from++ {
			if from = c.checkLinks(from); from == 0 {
				break
			}
		}
		c.checkOrphans()
		c.checkStripes()
		return nil
	})
}

type checker struct {
	txn
	problem func(string)
	inodes  uint64
	stored  int64 // bytes in all extents
}

func (c *checker) faultf(id Inode, format string, args ...any) {
	c.problem(fmt.Sprintf("inode %d ", id) + fmt.Sprintf(format, args...))
}

// A tally is what the parts of an inode add up to.
type tally struct {
	inode
	sound                  bool // its record is there, and parses
	stored, end            int64
	listed, named, subdirs int64
	xattrs, target         int
}

func (c *checker) checkInodes() {
	var sum tally
	c.Ascend([]byte{inodePrefix}, nil, func(key, value []byte) bool {
		it, err := parseItem(key, value)
		if err == nil && it.inode != sum.Inode {
			c.checkTally(&sum)
			sum = c.openTally(it)
		}
		if err == nil && sum.sound && it.part != recordPart {
			err = malformed(key, c.checkPart(&sum, it))
		}
		if err != nil {
			c.problem(err.Error())
		}
		return true
	})
	c.checkTally(&sum)
	c.checkCensus(sum.Inode)
}

func (c *checker) openTally(it item) (sum tally) {
	var err error
	if it.part != recordPart {
		c.faultf(it.inode, "has parts but no record")
	} else if sum.inode, err = parseInode(it.inode, it.value); err != nil {
		c.faultf(it.inode, "has a malformed record")
	} else {
		sum.sound = true
		c.inodes++
	}
	sum.Inode = it.inode
	return sum
}

func (c *checker) checkCensus(highest Inode) {
	census, err := c.census()
	if _, rootErr := c.directory(Root); rootErr != nil {
		c.faultf(Root, "is not a sound root directory")
	}
	if err != nil {
		c.problem(err.Error())
	} else if census.last < highest || census.inodes != max(1, c.inodes) {
		c.problem(fmt.Sprintf("the census counts %d inodes up to number %d, and there are %d up to %d", census.inodes, census.last, c.inodes, highest))
	}
}

func (c *checker) checkPart(sum *tally, it item) error {
	switch kind := sum.Type(); {
	case it.part == extentPart && kind == syscall.S_IFREG:
		return c.checkExtent(sum, it)
	case it.part == listPart && kind == syscall.S_IFDIR:
		return c.checkEntry(sum, it)
	case it.part == namePart && kind == syscall.S_IFDIR:
		sum.named++
	case it.part == targetPart && kind == syscall.S_IFLNK:
		sum.target = len(it.value)
	case it.part == xattrPart:
		sum.xattrs += len(it.rest) + 1
	default:
		c.faultf(it.inode, "has a part %q that does not fit its type", it.part)
	}
	return nil
}

func (c *checker) checkExtent(sum *tally, it item) error {
	e, err := parseExtent(it.rest, it.value)
	if err != nil {
		return err
	}
	if e.start < sum.end {
		c.faultf(it.inode, "has extents that overlap at offset %d", e.start)
	}
	if e.end() > sum.Size && (!sum.trimming || e.start < sum.Size) {
		c.faultf(it.inode, "has an extent at offset %d that runs past its size", e.start)
	}
	sum.end, sum.stored = e.end(), sum.stored+int64(e.span.Length)
	c.stored += int64(e.span.Length)
	return nil
}

func (c *checker) checkEntry(sum *tally, it item) error {
	e, err := parseListed(it.rest, it.value)
	if err != nil {
		return err
	}
	if sum.listed++; e.Type == syscall.S_IFDIR {
		sum.subdirs++
	}
	value, _ := c.Get(nameKey(it.inode, e.Name))
	if twin, err := parseNamed(e.Name, value); err != nil || twin.Inode != e.Inode || twin.Cookie != e.Cookie {
		c.faultf(it.inode, "lists %q, which a lookup does not find there", e.Name)
	}
	if e.Cookie == 0 || e.Cookie > sum.lastCookie {
		c.faultf(it.inode, "lists %q at a cookie that it never gave out", e.Name)
	}
	value, _ = c.Get(inodeKey(e.Inode))
	child, err := parseInode(e.Inode, value)
	switch {
	case err != nil:
		c.faultf(it.inode, "lists %q as inode %d, which is missing", e.Name, e.Inode)
	case child.Type() != e.Type:
		c.faultf(it.inode, "lists %q with the wrong type", e.Name)
	case child.IsDir() && child.parent != it.inode:
		c.faultf(it.inode, "lists the directory %q, whose parent is inode %d", e.Name, child.parent)
	}
	return nil
}

func (c *checker) checkTally(sum *tally) {
	if !sum.sound {
		return
	}
	compare := func(what string, recorded, found int64) {
		if recorded != found {
			c.faultf(sum.Inode, "records %d %s, and has %d", recorded, what, found)
		}
	}
	compare("bytes of data", sum.Stored, sum.stored)
	compare("bytes of attribute names", int64(sum.xattrList), int64(sum.xattrs))
	if _, listed := c.Get(orphanKey(sum.Inode)); listed != (sum.Nlink == 0 || sum.trimming) {
		c.faultf(sum.Inode, "has %d links, and is listed wrongly as an orphan or as none", sum.Nlink)
	}
	switch {
	case sum.Type() == syscall.S_IFLNK:
		compare("bytes of target", sum.Size, int64(sum.target))
	case sum.IsDir() && sum.Nlink == 0:
		compare("entries after its removal", 0, sum.listed+sum.named)
	case sum.IsDir():
		compare("entries", sum.Size, sum.listed)
		compare("names", sum.Size, sum.named)
		compare("links", int64(sum.Nlink), 2+sum.subdirs)
		if c.climb(sum.inode, func(*inode) {}) != nil {
			c.faultf(sum.Inode, "cannot be reached from the root")
		}
	}
}

type linkCount struct {
	inode       Inode
	want, found uint32
}

// checkLinks counts the names of as many inodes as fit in memory. It returns the last of them, or 0 after the very last.
func (c *checker) checkLinks(from Inode) Inode {
	var counts []linkCount
	limit := c.fs.opts.Batch * linksPerBatch
	c.eachPart(recordPart, from, func(it item) bool {
		if n, err := parseInode(it.inode, it.value); err == nil {
			counts = append(counts, linkCount{inode: it.inode, want: n.names()})
		}
		return len(counts) < limit
	})
	c.eachPart(namePart, 0, func(it item) bool {
		e, _ := parseNamed("", it.value) // checkEntry has reported a malformed one
		if i, ok := slices.BinarySearchFunc(counts, e.Inode, func(l linkCount, id Inode) int { return cmp.Compare(l.inode, id) }); ok {
			counts[i].found++
		}
		return true
	})
	for _, l := range counts {
		if l.want != l.found {
			c.faultf(l.inode, "should have %d names, and has %d", l.want, l.found)
		}
	}
	if len(counts) < limit {
		return 0
	}
	return counts[limit-1].inode
}

// names returns how many entries point at the inode.
func (n *inode) names() uint32 {
	switch {
	case n.Inode == Root:
		return 0
	case n.IsDir():
		return min(n.Nlink, 1)
	}
	return n.Nlink
}

func (c *checker) eachPart(part byte, from Inode, visit func(item) bool) {
	c.Ascend([]byte{inodePrefix}, inodeKey(from), func(key, value []byte) bool {
		it, err := parseItem(key, value)
		return err != nil || it.part != part || visit(it)
	})
}

func (c *checker) checkOrphans() {
	c.Ascend([]byte{orphanPrefix}, nil, func(key, _ []byte) bool {
		id, err := parseNumber(key[1:])
		if _, ok := c.Get(inodeKey(Inode(id))); err != nil || !ok {
			c.problem(fmt.Sprintf("the orphan entry %x belongs to no inode", key))
		}
		return true
	})
}

// checkStripes follows each stripe's claims to the extents. Claims do not overlap, so
// if the sums agree, every extent is live in its stripe and can be found from there.
func (c *checker) checkStripes() {
	live := c.Check(c.problem, func(id blockstore.StripeID, live int) {
		claimed := 0
		err := c.eachClaimed(c.Claims(id), func(p piece) { claimed += p.span.Length })
		if err != nil || claimed != live {
			c.problem(fmt.Sprintf("stripe %x records %d live bytes, and files use %d", id, live, claimed))
		}
	})
	if live != c.stored {
		c.problem(fmt.Sprintf("stripes hold %d live bytes, and extents cover %d", live, c.stored))
	}
}
