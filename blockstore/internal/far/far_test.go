package far

import (
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"io/fs"
	"log/slog"
	"math/rand/v2"
	"slices"
	"strings"
	"sync"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"crfs/blockstore/internal/format"
	"crfs/blockstore/internal/member"
	"crfs/blockstore/internal/task"
	"crfs/internal/disk"
	"crfs/internal/disk/simdisk"
	"crfs/internal/location"
	"crfs/internal/remote"
	"crfs/internal/remote/simlink"
)

const timeout = 10 * time.Second

// A world is one host with the disks /a and /b, in a bubble.
type world struct {
	*testing.T
	disks  *simdisk.Host
	tamper func(*Service) // changes each server that is started from now on

	mu    sync.Mutex
	links []*simlink.Link
}

func inWorld(t *testing.T, test func(*world)) {
	synctest.Test(t, func(t *testing.T) {
		w := &world{T: t, disks: simdisk.New(1), tamper: func(*Service) {}}
		w.disks.Add("/a", 256<<20)
		w.disks.Add("/b", 1<<20)
		defer func() {
			for _, link := range w.links {
				w.must(errors.Join(link.Client.Close(), link.Server.Close()))
			}
			time.Sleep(time.Hour)
		}()
		test(w)
	})
}

func (w *world) must(err error) {
	w.Helper()
	w.want(err, nil)
}

func (w *world) want(err, want error) {
	w.Helper()
	if !errors.Is(err, want) {
		w.Fatalf("got error %v, want %v", err, want)
	}
}

func (w *world) dial(location.Origin) (remote.Pipe, error) {
	link, server := simlink.New(), remote.NewServer("test")
	w.tamper(Serve(server, func(path string, _ bool) (disk.Dir, error) { return w.disks.Open(path) }))
	go func() { _ = errors.Join(server.Serve(link.Server, link.Server), link.Server.Close()) }() // the client's calls show it
	w.mu.Lock()
	defer w.mu.Unlock()
	w.links = append(w.links, link)
	return link.Client, nil
}

// mounter returns the dialer of one more mounting host.
func (w *world) mounter() member.Dialer {
	return member.Dialer{Host: Host{Hosts: remote.NewHosts(w.dial, timeout)}, Timeout: timeout, Log: slog.New(slog.DiscardHandler)}
}

func (w *world) open(d member.Dialer, path string) *member.Conn {
	w.Helper()
	c, err := d.Open("ssh://pi" + path)
	w.must(err)
	return c
}

// claim makes a directory pass for a member.
func (w *world) claim(d member.Dialer, path string) *member.Conn {
	w.Helper()
	c := w.open(d, path)
	w.must(c.Disk().Lock())
	w.must(c.CreateFile(format.LabelNames[0], nil))
	return c
}

func pages(size int) []byte {
	data := disk.Buffer(size)
	_, _ = rand.NewChaCha8([32]byte{1}).Read(data) // never fails
	return data
}

// hang has calls of one kind on /a wait until they are let go.
func (w *world) hang(op simdisk.Op) (letGo func()) {
	gate := make(chan struct{})
	w.disks.SetHook(func(c simdisk.Call) error {
		if c.Op == op && c.Path == "/a" {
			<-gate
		}
		return nil
	})
	return func() { close(gate) }
}

func TestAFileLongerThanOneCallAndRangesPastItsEnd(t *testing.T) {
	inWorld(t, func(w *world) {
		const name = "odd \xff name"
		c, data := w.claim(w.mounter(), "/a"), pages(maxPiece+3*disk.PageSize)
		w.must(c.ReplaceFile(name, [][]byte{data[:disk.PageSize], data[disk.PageSize:]}))
		if names, err := c.List("."); err != nil || !slices.Equal(names, []string{format.LabelNames[0], name}) {
			w.Errorf("it lists %q (%v)", names, err)
		}
		whole, last, beyond := disk.Buffer(2*maxPiece+disk.PageSize), disk.Buffer(2*disk.PageSize), disk.Buffer(disk.PageSize)
		got, err := c.Read(&member.Read{Name: name, Ranges: []member.Range{
			{Offset: int64(len(data) - disk.PageSize), Pages: [][]byte{last}}, {Pages: [][]byte{whole[:maxPiece/2], whole[maxPiece/2:]}}, {Offset: 1 << 30, Pages: [][]byte{beyond}},
		}})
		w.must(err)
		if !slices.Equal(got, []member.Got{{Bytes: disk.PageSize}, {Bytes: len(data)}, {}}) || !bytes.HasPrefix(whole, data) || !bytes.HasSuffix(data, last[:disk.PageSize]) {
			w.Errorf("got %v", got)
		}
	})
}

func TestErrorsKeepTheirMeaning(t *testing.T) {
	inWorld(t, func(w *world) {
		d := w.mounter()
		_, err := d.Open("ssh://pi/c")
		w.want(err, fs.ErrNotExist)
		if err := w.open(d, "/b").CreateFile("x", nil); err == nil || !strings.Contains(err.Error(), "not locked") {
			w.Errorf("a write without the lock gives %v", err)
		}
		c := w.claim(d, "/b")
		w.want(c.CreateFile("x", [][]byte{pages(2 << 20)}), syscall.ENOSPC)
		if !c.Lacks("x") || !c.Live() {
			w.Error("the file is there, or the member is not")
		}
		w.must(c.Disk().Put(member.Put{Name: "x"}))
		w.disks.SetHook(func(call simdisk.Call) error { return map[simdisk.Op]error{simdisk.OpRename: syscall.EIO}[call.Op] })
		if err := c.Rename(member.Rename{From: "x", To: "y"}); !errors.As(err, new(member.RenameError)) {
			w.Errorf("got %v", err)
		}
	})
}

func TestALostLinkIsNeverAMissingFile(t *testing.T) {
	inWorld(t, func(w *world) {
		c := w.claim(w.mounter(), "/a")
		w.links[0].Cut(true)
		start := time.Now()
		if c.Lacks("x") || c.Remove("x") == nil || c.Live() || time.Since(start) > timeout {
			w.Errorf("after %v the link's fault is %v", time.Since(start), c.Fault())
		}
		if _, err := c.List(format.ShardDir); err == nil || member.Unsound(err) {
			w.Errorf("listing gives %v", err)
		}
	})
}

func TestTheLockIsHeldUntilTheLastWriteHasReturned(t *testing.T) {
	inWorld(t, func(w *world) {
		first, second := w.claim(w.mounter(), "/a"), w.open(w.mounter(), "/a")
		w.want(second.Disk().Lock(), disk.ErrLocked)
		letGo := w.hang(simdisk.OpWrite)
		go func() { _ = first.CreateFile("x", [][]byte{pages(disk.PageSize)}) }() // it fails with the link
		synctest.Wait()
		w.links[0].Cut(true)
		time.Sleep(10 * timeout)
		w.want(second.Disk().Lock(), disk.ErrLocked)
		letGo()
		time.Sleep(timeout)
		w.must(second.Disk().Lock())
	})
}

func TestADiskThatHangsCostsItsHostNoOther(t *testing.T) {
	inWorld(t, func(w *world) {
		d := w.mounter()
		a, b := w.claim(d, "/a"), w.claim(d, "/b")
		defer w.hang(simdisk.OpOpen)()
		start, read := time.Now(), &member.Read{Name: "x", Often: true}
		time.AfterFunc(2*task.Patience, func() {
			if !a.Slow() || b.Slow() || time.Since(*read.Started.Load()) < task.Patience {
				w.Errorf("the disks have been silent for %v and %v", a.Silence(), b.Silence())
			}
		})
		if _, err := a.Read(read); err == nil || a.Live() || time.Since(start) > timeout || !b.Measure() {
			w.Errorf("got %v after %v; the other's fault is %v", err, time.Since(start), b.Fault())
		}
	})
}

func TestASlowLinkIsNoSlowDisk(t *testing.T) {
	inWorld(t, func(w *world) {
		c, data := w.claim(w.mounter(), "/a"), pages(4<<20)
		w.links[0].Shape(time.Millisecond, 64<<10)
		time.AfterFunc(9*timeout, func() {
			if c.Slow() || !c.Busy() {
				w.Errorf("silent for %v, and busy: %v", c.Silence(), c.Busy())
			}
		})
		w.must(c.CreateFile("x", [][]byte{data}))
		got, err := c.ReadFile("x", len(data))
		if err != nil || !bytes.Equal(got, data) {
			w.Errorf("got %d bytes (%v)", len(got), err)
		}
		w.must(c.Append(member.Append{Name: "j", Fresh: true, Pages: [][]byte{data[:1<<20]}}))
		_, err = c.Read(&member.Read{Name: "x", Ranges: []member.Range{{Pages: [][]byte{got[:1<<20]}}}, Often: true})
		if latency := c.Health.Load().Latency; err != nil || latency > 0 {
			w.Errorf("the disk is charged with %v (%v)", latency, err)
		}
	})
}

func TestAHostThatLivesAndNeverAnswersIsGivenUp(t *testing.T) {
	inWorld(t, func(w *world) {
		w.tamper = func(s *Service) {
			listOp.Handle(s, func(ctx context.Context, _ *remote.Call, _ *member.Conn, _ remote.Name) (nothing, error) {
				<-ctx.Done()
				return nothing{}, nil
			})
		}
		c := w.claim(w.mounter(), "/a")
		if _, err := c.List("."); err == nil || c.Live() {
			w.Errorf("got %v", err)
		}
	})
}

var opNames = []string{"open", "close", "measure", "list", "lock", "read", "put", "sync", "append", "mkdir", "remove", "reserve"}

// FuzzService sends a locked member lines of an operation's number and its arguments.
func FuzzService(f *testing.F) {
	f.Add([]byte("\x06{\"Name\":\"x\",\"Final\":\"y\"}\n\x05{\"Name\":\"y\",\"Spans\":[{\"Offset\":0,\"Length\":4096}],\"Often\":true}\n\x03\".\""))
	f.Add([]byte("\x06{\"Name\":\"s/x\",\"Shard\":true}\n\x07[{\"From\":\"s/x\",\"To\":\"../b/x\"}]\n\x07[{\"From\":\"s/x\",\"To\":\"t/x\"}]\n\x09\"../c\"\n\x04{}"))
	f.Add([]byte("\x06{\"Name\":\"x\"}\n\x06{\"Name\":\"x\",\"Offset\":40960}\n\x05{\"Name\":\"x\",\"Spans\":[{\"Length\":1}]}"))
	f.Add([]byte("\x08{\"Name\":\"j\",\"Fresh\":true,\"Ahead\":-9000}\n\x0b{\"Bytes\":99999,\"Piece\":4096}\n\x0b{\"Bytes\":9}"))
	f.Fuzz(func(t *testing.T, script []byte) {
		inWorld(t, func(w *world) {
			c := w.claim(w.mounter(), "/b")
			w.disks.SetHook(func(call simdisk.Call) error {
				if call.Path != "/b" || strings.HasPrefix(call.Name, "/") || slices.Contains(strings.Split(call.Name, "/"), "..") {
					w.Errorf("it has reached %q in %q", call.Name, call.Path)
				}
				return nil
			})
			for line := range bytes.SplitSeq(script, []byte("\n")) {
				if len(line) > 0 && json.Valid(line[1:]) {
					op := Op[json.RawMessage, json.RawMessage]{Name: opNames[max(2, int(line[0])%len(opNames))]}
					_, _ = op.Call(w.Context(), Of(c), line[1:], &remote.Bodies{Send: [][]byte{pages(disk.PageSize)}, Limit: maxPiece}) // any answer will do
				}
			}
			w.must(Of(c).Session().Err())
		})
	})
}

// FuzzDisk has every operation answered with the same reply.
func FuzzDisk(f *testing.F) {
	f.Add([]byte(`{"Result":{"Got":[{"Bytes":3}],"Took":-1},"Room":{"Number":9,"Free":-5}}`), []byte("ab\x00"), 0)
	f.Add([]byte(`{"Result":{"Files":[{"Err":{"Text":"x"},"Renaming":true}]}}`), []byte("../x\x00"), 2)
	f.Add([]byte(`{"Gone":{"Text":"\u001b","Kind":"missing"}}`), []byte{}, 1)
	f.Fuzz(func(t *testing.T, answer, body []byte, first int) {
		if !json.Valid(answer) {
			return
		}
		inWorld(t, func(w *world) {
			w.tamper = func(s *Service) {
				for _, name := range opNames[2:] {
					remote.Op[json.RawMessage, json.RawMessage](name).Handle(s.Server, func(_ context.Context, c *remote.Call, _ json.RawMessage) (json.RawMessage, error) {
						if name == "read" || name == "list" {
							c.Reply = [][]byte{body}
						}
						return answer, nil
					})
				}
			}
			c := w.open(w.mounter(), "/b")
			for i := range 4 {
				err := w.tryAnswer(c, uint(first+i)%4)
				if room := c.Room(); room.Free < 0 || room.ReserveBytes < 0 || err != nil && (strings.Contains(err.Error(), "\x1b") || disk.Shortage(err) || !c.Live() && member.Unsound(err)) {
					w.Errorf("the room is %+v, and the error %q", room, err)
				}
			}
		})
	})
}

func (w *world) tryAnswer(c *member.Conn, which uint) error {
	switch which {
	case 0:
		n, err := c.ReadAt("x", disk.Buffer(disk.PageSize), 0)
		if n < 0 || n > disk.PageSize {
			w.Errorf("it has read %d bytes", n)
		}
		return err
	case 1:
		names, err := c.List(".")
		if !slices.IsSorted(names) || slices.ContainsFunc(names, func(name string) bool { return checkNames(remote.Name(name)) != nil }) {
			w.Errorf("it lists %q", names)
		}
		return err
	case 2:
		files, folders := c.Disk().Sync([]member.Rename{{From: "x", To: "y"}})
		return cmp.Or(files[0], folders)
	}
	return c.CreateFile("x", nil)
}
