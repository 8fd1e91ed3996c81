package stress

import (
	"context"
	"errors"
	"fmt"
	"os"
	"slices"
	"time"

	"crfs/blockstore"
	"crfs/internal/disk"
	"crfs/internal/disk/simdisk"
	"crfs/internal/location"
	"crfs/internal/remote"
	"crfs/internal/stamp"
)

// A session is one ssh, and the crfs serve behind it. It judges each change that this makes to a disk.
type session struct {
	*wire
	fleet   *fleet
	ended   bool      // the server has
	heard   time.Time // when the client last got a byte
	changed time.Time // when a change last ended
}

// dialFrom stands in for the ssh of a mounting host.
func (f *fleet) dialFrom(client *machine) remote.Dial {
	return func(origin location.Origin) (remote.Pipe, error) {
		if client.down {
			return nil, errors.New("the mounting host has crashed")
		}
		host := f.hosts[slices.IndexFunc(f.hosts, func(m *machine) bool { return m.name == origin.Host() })]
		s := &session{wire: f.net.connect(client, host), fleet: f}
		f.sessions = append(f.sessions, s)
		s.serve()
		return s, nil
	}
}

func (s *session) serve() {
	server := remote.NewServer("test")
	s.fleet.must(os.Setenv("SSH_CONNECTION", fmt.Sprintf("%v 1 %v 22", s.client.addr, s.server.addr)), "tell a host its address")
	blockstore.Serve(server, s.open)
	s.fleet.must(os.Unsetenv("SSH_CONNECTION"), "hide the real machine") // or all hosts would say that they are this one
	stamp.Op.Handle(server, func(context.Context, *remote.Call, remote.Name) (stamp.Stamp, error) {
		return stamp.Stamp{Sum: s.server.stamp, MountPoint: true}, nil
	})
	go func() {
		err := errors.Join(server.Serve(s.Server, s.Server), s.Server.Close())
		s.ended = true
		s.fleet.logf("  %s no longer serves %s: %v", s.server.name, s.client.name, err)
	}()
}

func (s *session) Read(buf []byte) (int, error) {
	n, err := s.Client.Read(buf)
	if n > 0 {
		s.heard = time.Now()
		s.fleet.received += int64(n)
	}
	return n, err
}

func (s *session) Write(data []byte) (int, error) { return s.Client.Write(data) }
func (s *session) Close() error                   { return s.Client.Close() }

func (s *session) open(path string, _ bool) (disk.Dir, error) {
	d := s.fleet.host.Disk(path)
	if d == nil {
		return nil, os.ErrNotExist
	}
	dir, err := s.fleet.host.Open(path)
	if err != nil {
		return nil, err
	}
	if s.fleet.custody[d] == nil {
		s.fleet.custody[d] = &custody{}
	}
	return &servedDir{dir, s, path, s.fleet.custody[d]}, nil
}

// custody says who may change a disk.
type custody struct {
	holder *servedDir    // the last to lock it
	writer *machine      // the last mounting host to change it
	hang   time.Duration // of the next change
	hungAt time.Time
}

type servedDir struct {
	disk.Dir
	session *session
	path    string
	*custody
}

// change fails the world if a change comes late, or from a second writer.
func (d *servedDir) change(op simdisk.Op, name string, do func() error) error {
	s := d.session
	// The calls of one request follow each other closely, and a request that has begun may be finished.
	late := time.Since(s.changed) > grace && time.Since(s.heard) > diskTimeout+grace
	if hang := d.hang; hang > 0 {
		d.hang, d.hungAt = 0, time.Now()
		time.Sleep(hang)
	}
	err := do()
	s.changed = time.Now()
	if err != nil {
		return err
	}
	what := fmt.Sprintf("%s of %s/%s for %s", op, d.path, name, s.client.name)
	switch {
	case late:
		s.fleet.failf("%s began after that host had given up", what)
	case d.holder != d:
		s.fleet.failf("%s comes while another has the member", what)
	case d.writer != nil && s.client.addr.Less(d.writer.addr):
		s.fleet.failf("%s comes after %s has taken over", what, d.writer.name)
	}
	d.writer = s.client
	return nil
}

func (d *servedDir) Lock() error {
	err := d.Dir.Lock()
	if err == nil {
		d.holder = d
	} else if errors.Is(err, disk.ErrLocked) && d.holder.session != d.session {
		d.session.fleet.count("lock: held by another session")
	}
	return err
}

func (d *servedDir) Create(name string) (file disk.File, err error) {
	err = d.change(simdisk.OpCreate, name, func() error {
		file, err = d.Dir.Create(name)
		return err
	})
	if err != nil {
		return nil, err
	}
	return servedFile{file, d, name}, nil
}

func (d *servedDir) Mkdir(name string) error {
	return d.change(simdisk.OpMkdir, name, func() error { return d.Dir.Mkdir(name) })
}

func (d *servedDir) Rename(from, to string) error {
	return d.change(simdisk.OpRename, to, func() error { return d.Dir.Rename(from, to) })
}

func (d *servedDir) Remove(name string) error {
	return d.change(simdisk.OpRemove, name, func() error { return d.Dir.Remove(name) })
}

type servedFile struct {
	disk.File
	dir  *servedDir
	name string
}

func (f servedFile) WriteAt(bufs [][]byte, off int64) error {
	return f.dir.change(simdisk.OpWrite, f.name, func() error { return f.File.WriteAt(bufs, off) })
}

func (f servedFile) Allocate(size int64) error {
	return f.dir.change(simdisk.OpAllocate, f.name, func() error { return f.File.Allocate(size) })
}
