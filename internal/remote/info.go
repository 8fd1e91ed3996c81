package remote

import (
	"fmt"
	"path"
	"strings"

	"github.com/zeebo/xxh3"

	"crfs/internal/disk"
	"crfs/internal/location"
)

// An Info is a disk.Info as its host sends it.
type Info struct {
	Of          disk.Info
	Mount, Root Name // Of's, byte for byte
	Machine     uint64
}

// PackInfo returns info in the form that can be part of a reply.
func PackInfo(info disk.Info) Info {
	return Info{info, Name(info.Mount), Name(info.Root), servingMachine()}
}

// From returns what a host's word on its filesystem means here. No part of the result can pass for another machine's.
func (i Info) From(o location.Origin) disk.Info {
	info := i.Of
	info.Host, info.Machine = o.Host(), i.machine(o)
	if info.Machine != "" { // numbers of this host's filesystems are devices', which leave the top bit free
		info.Filesystem = xxh3.HashString(fmt.Sprintf("%s %d", info.Machine, info.Filesystem)) | 1<<63
	}
	info.Mount, info.Root = o.At(tame(string(i.Mount))), tame(string(i.Root))
	info.Device = ""
	if device := tame(i.Of.Device); strings.HasPrefix(device, "/dev/") {
		info.Device = o.At(device)
	}
	info.Size, info.Free, info.Inodes = Count(info.Size), Count(info.Free), min(max(-1, info.Inodes), maxCount)
	d := &info.Drive
	for _, text := range []*string{&d.Device, &d.Model, &d.Serial, &d.Fates} {
		*text = Printable(*text)
	}
	return info
}

// machine goes by the name of a host that does not tell. None is told another's number, so it cannot claim that.
func (i Info) machine(o location.Origin) string {
	switch i.Machine {
	case 0:
		return o.Host()
	case thisMachine():
		return ""
	}
	return fmt.Sprintf("#%x", i.Machine)
}

// tame returns an absolute path of a length that the journal's header can take.
func tame(text string) string {
	const most = 1024
	return path.Clean("/" + strings.ReplaceAll(text[:min(len(text), most)], "\x00", ""))
}

const maxCount = 1 << 54

// Count bounds another host's count of bytes or files: to more than any disk has, and little enough to be summed over all members.
func Count(n int64) int64 { return max(0, min(n, maxCount)) }
