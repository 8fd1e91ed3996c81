package far

import (
	"time"

	"crfs/blockstore/internal/member"
	"crfs/internal/remote"
)

// These are the operations of member.Disk. A Put's and an Append's pages are the request's body;
// what was read, and the names of a List with a NUL after each, are the reply's.
var (
	openOp    = remote.Op[openRequest, openReply]("open")
	closeOp   = remote.Op[Handle, nothing]("close")
	measureOp = Op[nothing, nothing]{Name: "measure"}
	listOp    = Op[remote.Name, nothing]{Name: "list"}
	lockOp    = Op[nothing, nothing]{Name: "lock"}
	readOp    = Op[readRequest, readReply]{Name: "read"}
	putOp     = Op[putRequest, outcome]{Name: "put", Changes: true}
	syncOp    = Op[[]rename, syncReply]{Name: "sync", Changes: true}
	appendOp  = Op[appendRequest, time.Duration]{Name: "append", Changes: true}
	mkdirOp   = Op[remote.Name, nothing]{Name: "mkdir"} // which also makes a member's folder on a blank disk, before there is a lock
	removeOp  = Op[remote.Name, nothing]{Name: "remove", Changes: true}
	reserveOp = Op[member.Target, bool]{Name: "reserve", Changes: true}
)

// The limits of one call. A Disk cuts what is longer into several.
const (
	maxPiece   = 16 << 20 // bytes that are read, listed, or put into a file that is no shard
	maxRanges  = 2048
	maxRenames = 1024
	maxName    = 4096
	maxOffset  = 1 << 44
)

type nothing struct{}

type openRequest struct {
	Path remote.Name
	Bare bool
}

type openReply struct {
	Handle Handle
	Info   remote.Info
}

// A room is what changes of member.Room. Replies overtake each other, so it is numbered.
type room struct {
	Number                     uint64
	Size, Free, Inodes         int64
	ReserveBytes, ReserveFiles int64
}

type readRequest struct {
	Name        remote.Name
	Spans       []span
	Often, Bulk bool `json:",omitempty"`
}

type span struct {
	Offset int64
	Length int
}

// A readReply, like an Append's, says how long the disk took. A slow link must not mark it as failing.
type readReply struct {
	Got  []got
	Took time.Duration
}

type got struct {
	Bytes int
	Err   *remote.Error `json:",omitempty"`
}

type putRequest struct {
	Name, Final  remote.Name `json:",omitempty"`
	Offset, Keep int64       `json:",omitempty"`
	Shard        bool        `json:",omitempty"`
}

type rename struct{ From, To remote.Name }

// An outcome is how the writing of a file went.
type outcome struct {
	Err      *remote.Error `json:",omitempty"`
	Renaming bool          `json:",omitempty"` // Err is a member.RenameError
}

type syncReply struct {
	Files   []outcome
	Folders *remote.Error `json:",omitempty"`
}

type appendRequest struct {
	Name  remote.Name
	Fresh bool `json:",omitempty"`
	Ahead int
}

// take cuts the first n bytes off pages, or all that there are. It changes the slice, and not the bytes.
func take(pages *[][]byte, n int) (first [][]byte) {
	for n > 0 && len(*pages) > 0 {
		page := (*pages)[0]
		if len(page) > n {
			(*pages)[0] = page[n:]
			return append(first, page[:n])
		}
		first, *pages, n = append(first, page), (*pages)[1:], n-len(page)
	}
	return first
}
