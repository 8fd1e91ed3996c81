package main

import (
	"encoding/hex"
	"fmt"
	"os"
	"runtime/debug"
	"time"

	"crfs/blockstore"
	"crfs/internal/wire"
)

// The synthetic pool has the records of full 4+2 clay stripes for 50 TB, written as docs/dev/format.md
// says. Their ids lie in epoch 0, which no pool uses, and phantom.go supplies their shards.
const (
	tableChild   = "measure-table"
	stripeBytes  = 4096 * 4088
	shardBytes   = 1025 * 4096
	tableStripes = 50_000_000_000_000 / stripeBytes
)

var clayCode = []byte{4, 6, 4, 0, 0}

func holder(id uint64, shard int) uint64 { return (id+uint64(shard))%6 + 1 }

// largeTable measures in a process of its own, whose memory holds nothing else.
func largeTable() {
	s := sixDisks("crfs")
	defer s.destroy()
	s.unmount()
	synthesize(loadSettings(s.config()))
	check(s.disks.Disks[0].Blank())
	dropCaches()
	must(os.Stdout.Write(run(must(os.Executable()), tableChild, s.config())))
}

func synthesize(c settings) {
	store := must(blockstore.Open(blockstore.Options{Paths: c.Disks, IndexDir: c.Index}))
	check(store.StartWriting(false))
	for id := uint64(1); id <= tableStripes; id++ {
		key, record := wire.Writer{'S'}, wire.Writer(nil)
		key.Fixed(id)
		record.Raw(clayCode)
		record.Len(stripeBytes)
		record.Len(stripeBytes)
		record.Raw([]byte{0, 0, 6})
		for shard := range 6 {
			record.Uint(holder(id, shard))
		}
		put(store, key, record)
	}
	// A checkpoint now, as the sums below replace those in memory only at the next start.
	check(store.Checkpoint())
	var group, usage wire.Writer
	group.Int(tableStripes)
	group.Int(tableStripes * shardBytes)
	usage.Int(tableStripes * stripeBytes)
	usage.Raw(make([]byte, 32))
	put(store, append(append([]byte{'G'}, clayCode...), 6, 1, 2, 3, 4, 5, 6, 0), group)
	put(store, []byte{'U'}, usage)
	check(store.Close())
}

func put(store *blockstore.Store, key, value []byte) {
	check(store.Update(func(tx *blockstore.Tx) error {
		tx.Put(key, value)
		return nil
	}))
}

func measureTable(configPath string) {
	debug.SetGCPercent(25) // as the daemon does
	host := phantomHost{must(hex.DecodeString(loadSettings(configPath).Pool))}
	heading(fmt.Sprintf("A synthetic table of %d stripes, 50 TB, with one disk replaced", int64(tableStripes)), "Figure", "value")
	start := time.Now()
	p := openOn(host, configPath)
	row("opening it read-write, cold, seconds", number(time.Since(start).Seconds()))
	p.running.Go(func() { p.daemon.Run(p.ctx) })
	row("status, milliseconds", number(1000*seconds(func() { p.store.Status(); p.daemon.Snapshot() })))

	p.running.Go(func() { _ = p.repair() }) // it is cut short
	row("from repair to the first 20 rebuilt shards, seconds", number(seconds(func() {
		for work := p.daemon.Snapshot().Work; len(work) == 0 || work[0].Done < 20*shardBytes; work = p.daemon.Snapshot().Work {
			if time.Sleep(10 * time.Millisecond); time.Since(start) > 5*time.Minute {
				check(fmt.Errorf("the repair does not start: %+v", p.daemon.Snapshot()))
			}
		}
	})))
	time.Sleep(30 * time.Second)
	row("peak resident MiB, after 30 s of repair", number(peakMiB(os.Getpid())))
	check(p.close())
}
