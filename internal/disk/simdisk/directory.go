package simdisk

import (
	"maps"
	"math/rand/v2"
	"slices"
	"strings"
	"syscall"
)

// An entry is a file, a directory or, when zero, nothing.
type entry struct {
	file *content
	dir  *directory
}

type entries map[string]entry

func (e entries) names() []string { return slices.Sorted(maps.Keys(e)) }

// A change atomically takes one name away, gives one, or as a rename does both.
type change struct {
	from, to string
	entry    entry
}

func (e entries) apply(c change) {
	delete(e, c.from)
	if c.to != "" {
		e[c.to] = c.entry
	}
}

type directory struct {
	live, durable entries
	pending       []change // oldest first
	denied        error    // see Deny
}

func newDirectory() *directory { return &directory{live: entries{}, durable: entries{}} }

func (d *directory) change(c change) {
	d.live.apply(c)
	d.pending = append(d.pending, c)
}

func (d *directory) sync() {
	for _, c := range d.pending {
		d.durable.apply(c)
	}
	d.pending = nil
}

// syncRemovals syncs each directory from d down that has lost a name.
func (d *directory) syncRemovals() {
	if slices.ContainsFunc(d.pending, func(c change) bool { return c.from != "" }) {
		d.sync()
	}
	for _, e := range d.live {
		if e.dir != nil {
			e.dir.syncRemovals()
		}
	}
}

// crash keeps the changes to one name in order: none survives without those
// before it. Changes to different names are independent.
func (d *directory) crash(rng *rand.Rand) {
	if len(d.pending) > 0 {
		keep, lost := survivors(rng, len(d.pending)), map[string]bool{}
		for _, c := range d.pending {
			if keep() && !lost[c.from] && !lost[c.to] {
				d.durable.apply(c)
			} else {
				lost[c.from], lost[c.to] = c.from != "", c.to != ""
			}
		}
		d.live, d.pending = maps.Clone(d.durable), nil
	}
	for _, name := range d.live.names() {
		if e := d.live[name]; e.dir != nil {
			e.dir.crash(rng)
		} else {
			e.file.crash(rng)
		}
	}
}

// visit calls do for each file below d, in no fixed order.
func (d *directory) visit(prefix string, do func(name string, f *content)) {
	for name, e := range d.live {
		if e.dir != nil {
			e.dir.visit(prefix+name+"/", do)
		} else {
			do(prefix+name, e.file)
		}
	}
}

// each calls do for d and every directory below it.
func (d *directory) each(do func(*directory)) {
	do(d)
	for _, e := range d.live {
		if e.dir != nil {
			e.dir.each(do)
		}
	}
}

// parent returns the directory that holds name, and the last element of name.
func (d *directory) parent(name string) (*directory, string, error) {
	first, rest, nested := strings.Cut(name, "/")
	if first == "" || first == ".." {
		panic("simdisk: a name must stay inside the member: " + name)
	}
	if !nested {
		return d, name, nil
	}
	child, err := d.directory(first)
	if err != nil {
		return nil, "", err
	}
	return child.parent(rest)
}

func (d *directory) find(name string) (entry, error) {
	parent, base, err := d.parent(name)
	if err != nil {
		return entry{}, err
	}
	if base == "." {
		return entry{dir: parent}, nil
	}
	if e, ok := parent.live[base]; ok {
		return e, nil
	}
	return entry{}, syscall.ENOENT
}

func (d *directory) directory(name string) (*directory, error) {
	e, err := d.find(name)
	if err == nil && e.dir == nil {
		err = syscall.ENOTDIR
	}
	return e.dir, err
}

func (d *directory) file(name string) (*content, error) {
	e, err := d.find(name)
	if err == nil && e.file == nil {
		err = syscall.EISDIR
	}
	return e.file, err
}
