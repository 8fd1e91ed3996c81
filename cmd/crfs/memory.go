package main

import (
	"os"
	"runtime"
	"runtime/debug"
	"runtime/metrics"
)

// leastSlack is the memory that the runtime may always keep beyond what is live.
const leastSlack = 32 << 20

// ballast is never touched, so it takes no memory. It keeps the collector from running every
// megabyte while the heap is still small.
var ballast []byte

// tuneMemory trades Go's doubling of the heap for a quarter. Most of the heap is buffers without
// pointers, so the extra collections cost little.
func tuneMemory() {
	if os.Getenv("GOGC") == "" && os.Getenv("GOMEMLIMIT") == "" {
		debug.SetGCPercent(25)
		ballast = make([]byte, 32<<20)
		runtime.KeepAlive(ballast)
		afterNextCollection(followLiveMemory)
	}
}

// followLiveMemory keeps the runtime's soft limit just above what is live. Without a limit, freed stripe
// buffers go back to the system so slowly that they add up; a fixed one would starve a pool that needs more.
func followLiveMemory() {
	samples := []metrics.Sample{
		{Name: "/gc/heap/live:bytes"},
		{Name: "/memory/classes/total:bytes"},
		{Name: "/memory/classes/heap/released:bytes"},
		{Name: "/memory/classes/heap/free:bytes"},
		{Name: "/memory/classes/heap/objects:bytes"},
	}
	metrics.Read(samples)
	value := func(i int) int64 { return int64(samples[i].Value.Uint64()) }
	live, overhead := value(0), value(1)-value(2)-value(3)-value(4)
	debug.SetMemoryLimit(live + overhead + max(live/4, leastSlack))
	afterNextCollection(followLiveMemory)
}

func afterNextCollection(fn func()) {
	runtime.AddCleanup(new(*byte), func(fn func()) { fn() }, fn)
}
