package fuse_test

import (
	"os"
	"path/filepath"
	"testing"

	"crfs/test/hosts"
)

// A farPool is a pool whose disks lie on other hosts. p.pull, p.plug and p.blank act on the disks, and p.host(i) on their hosts.
type farPool struct {
	*pool
	net   *hosts.Net
	homes map[int]*hosts.Host // by disk
	dirs  map[int]string      // likewise: the path on that host, at which the test can reach it too
}

// withHosts returns a pool that has no disks yet, and n hosts beside the one that mounts. It needs root.
func withHosts(t testing.TB, n int) *farPool {
	t.Helper()
	return addHosts(newPool(t), n)
}

func addHosts(near *pool, n int) *farPool {
	t := near.t
	t.Helper()
	if err := hosts.Available(); err != nil {
		skipOrFail(t, err.Error())
	}
	p := &farPool{pool: near, homes: map[int]*hosts.Host{}, dirs: map[int]string{}}
	var err error
	p.net, err = hosts.Create(filepath.Join(p.dir, "hosts"), n, crfsBinary)
	check(t, err)
	p.teardown = append(p.teardown, p.net.Destroy)
	p.env = append(p.env, "CRFS_SSH="+p.net.Hosts[0].SSH())
	return p
}

// onHosts returns a pool of n empty directories, ready for init. Disk i lies on host i+1.
func onHosts(t testing.TB, n int) *farPool {
	t.Helper()
	p := withHosts(t, n)
	for _, h := range p.net.Hosts[1:] {
		p.addFarDir(h, "disk")
	}
	return p
}

// addFarDir makes an empty directory on a host the pool's next disk, and returns its location.
func (p *farPool) addFarDir(h *hosts.Host, name string) string {
	p.t.Helper()
	dir := filepath.Join(h.Dir, name)
	check(p.t, os.Mkdir(dir, 0o755))
	p.addBay(dir, plainDir(dir))
	return p.moveTo(h, len(p.disks)-1)
}

// moveTo has a disk that addDir or addLoop made reached through a host, and returns its location.
func (p *farPool) moveTo(h *hosts.Host, disk int) string {
	p.homes[disk], p.dirs[disk], p.disks[disk] = h, p.disks[disk], h.Location(p.disks[disk])
	return p.disks[disk]
}

// host returns the one that has a disk.
func (p *farPool) host(disk int) *hosts.Host { return p.homes[disk] }

// trafficOf returns the bytes at each host's interface while work ran, by the host's number.
func (p *farPool) trafficOf(work func()) []hosts.Traffic {
	p.t.Helper()
	before, err := p.net.Traffic()
	check(p.t, err)
	work()
	after, err := p.net.Traffic()
	check(p.t, err)
	for i := range after {
		after[i] = after[i].Since(before[i])
	}
	return after
}

// labelled reports whether a disk's directory has been made a member.
func (p *farPool) labelled(disk int) bool {
	_, err := os.Stat(filepath.Join(p.dirs[disk], "crfs.label"))
	return err == nil
}
