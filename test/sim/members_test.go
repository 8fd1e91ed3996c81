package sim

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"maps"
	"slices"
	"strings"

	"crfs/blockstore"
	"crfs/internal/disk"
)

// The checks here look at the members' files behind the pool's back.

type shardFile struct{ path, name string }

// shardFiles returns where the records put each stripe's shards. It knows the
// names from docs/dev/format.md, so that it can look at the disks by itself.
func (w *world) shardFiles(visit func(*blockstore.Stripe, []shardFile)) {
	paths := map[blockstore.MemberID]string{}
	for _, d := range w.store.Status().Disks {
		paths[d.Member] = d.Path
	}
	stripes, err := w.store.Stripes(0, 1<<20)
	w.must(err, "list the stripes")
	for _, st := range stripes {
		var files []shardFile
		for shard, id := range st.Members {
			files = append(files, shardFile{paths[id], fmt.Sprintf("shards/%014x/%016x.%02d", st.ID>>10, st.ID, shard)})
		}
		visit(st, files)
	}
}

// checkRedundancy requires that no stripe lacks more shards than there are weak disks, whatever is being moved.
func (w *world) checkRedundancy() {
	if w.down {
		return
	}
	w.shardFiles(func(st *blockstore.Stripe, files []shardFile) {
		missing := slices.DeleteFunc(files, func(f shardFile) bool {
			d := w.host.Disk(f.path)
			return d != nil && has(d, f.name)
		})
		if st.Fast {
			if len(missing) > len(w.ailing) {
				w.failf("stripe %x lacks %v, with %d fast disks weak", st.ID, missing, len(w.ailing))
			}
			return
		}
		if len(missing) > len(w.weak) {
			w.failf("stripe %x lacks %v, with %d disks weak", st.ID, missing, len(w.weak))
		}
		if len(st.Members) > 0 && st.Code.Tolerance() < w.losses(st.Tolerance) {
			w.failf("stripe %x is %v, which is below both the old and the new tolerance", st.ID, st.Code)
		}
	})
}

func (w *world) checkOrphans() {
	named := map[shardFile]bool{}
	w.shardFiles(func(_ *blockstore.Stripe, files []shardFile) {
		for _, f := range files {
			named[f] = true
		}
	})
	for _, d := range w.store.Status().Disks {
		for _, name := range w.host.Disk(d.Path).Files() {
			if strings.HasPrefix(name, "shards/") && !named[shardFile{d.Path, name}] {
				w.failf("after a repair %s/%s is an orphan", d.Path, name)
			}
		}
	}
}

// checkReserves requires each file of a reserve to take the space that its name says, and to outlast a power cut.
func (w *world) checkReserves() {
	for _, d := range w.memberDisks() {
		files, cut := filesIn(d, "reserve/"), d.Clone()
		safe := func(name string) bool { return has(cut, name) || strings.HasSuffix(name, ".tmp") } // those are no part of it yet
		if lost := slices.DeleteFunc(slices.Clone(files), safe); len(lost) > 0 {
			w.failf("a power cut would lose %q", lost)
		}
		for _, name := range files {
			var number, want int64
			_, unfinished := fmt.Sscanf(name+";", "reserve/%x-%x;", &number, &want)
			if size, _ := d.Size(name); unfinished == nil && size != want {
				w.failf("%s holds %d bytes", name, size)
			}
		}
	}
}

// checkCopies requires every member that is staying to hold the same files in a folder. One sound copy would hide a bad one from a mount.
func (w *world) checkCopies(folder string) {
	var first map[string]string
	for _, d := range slices.DeleteFunc(w.store.Status().Disks, leaving) {
		member, files := w.host.Disk(d.Path), map[string]string{}
		for _, name := range member.Files() {
			if strings.HasPrefix(name, folder+"/") && !strings.HasSuffix(name, ".unread") {
				data, err := member.ReadFile(name)
				w.must(err, "read a copy")
				files[name] = string(withoutPadding(data))
			}
		}
		if first == nil {
			first = files
		} else if !maps.Equal(first, files) {
			w.failf("after a repair %s has another %s/ than the first member: %q beside %q",
				d.Path, folder, slices.Sorted(maps.Keys(files)), slices.Sorted(maps.Keys(first)))
		}
	}
}

// withoutPadding cuts a file after its last frame. Each member pads its copy in its own way, and rot there harms nothing.
func withoutPadding(segment []byte) []byte {
	const frameHead = 20
	end := 0
	for end+frameHead <= len(segment) && bytes.HasPrefix(segment[end:], []byte("crfs-")) {
		size := frameHead + int(binary.BigEndian.Uint32(segment[end+frameHead-4:]))
		end += (size + disk.PageSize - 1) / disk.PageSize * disk.PageSize
	}
	return segment[:min(end, len(segment))]
}
