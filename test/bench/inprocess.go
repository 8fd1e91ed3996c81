package main

import (
	"context"
	"errors"
	"os"
	"sync"

	"github.com/pelletier/go-toml/v2"

	"crfs/blockstore"
	"crfs/coding"
	"crfs/fs"
	"crfs/internal/disk"
	"crfs/repaird"
)

// settings are the keys of a config file that opening a pool needs.
type settings struct {
	Pool, Index string
	Disks       []string
}

func loadSettings(path string) (s settings) {
	check(toml.Unmarshal(must(os.ReadFile(path)), &s))
	return s
}

// An openPool runs in this process, so that its disks can be imitated.
type openPool struct {
	store   *blockstore.Store
	files   *fs.FS
	daemon  *repaird.Daemon
	ctx     context.Context
	stop    context.CancelFunc
	running sync.WaitGroup
}

// openOn opens an unmounted pool for writing, with host in place of the real disks.
func openOn(host disk.Host, configPath string) *openPool {
	c := loadSettings(configPath)
	p := &openPool{store: must(blockstore.Open(blockstore.Options{Paths: c.Disks, IndexDir: c.Index, Host: host}))}
	if err := p.store.StartWriting(false); !errors.Is(err, blockstore.ErrReadOnly) { // a repair starts it then
		check(err)
	}
	p.files = must(fs.Open(p.store, fs.Options{}))
	p.daemon = repaird.New(p.store, p.files, repaird.Options{Paths: c.Disks, AutoReplace: true})
	p.ctx, p.stop = context.WithCancel(context.Background())
	return p
}

func (p *openPool) repair() error {
	_, err := p.daemon.Repair(p.ctx, coding.Auto)
	return err
}

func (p *openPool) close() error {
	p.stop()
	p.running.Wait()
	return errors.Join(p.files.Close(), p.store.Close())
}
