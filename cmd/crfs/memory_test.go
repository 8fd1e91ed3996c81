package main

import (
	"runtime"
	"runtime/debug"
	"testing"
	"time"
)

func TestMemoryLimitFollowsWhatIsLive(t *testing.T) {
	const size = 128 << 20
	await := func(what string, reached func(limit int64) bool) {
		t.Helper()
		for deadline := time.Now().Add(time.Minute); !reached(debug.SetMemoryLimit(-1)); runtime.GC() {
			if time.Now().After(deadline) {
				t.Fatalf("the limit is %d, and never %s", debug.SetMemoryLimit(-1), what)
			}
		}
	}
	followLiveMemory()
	for range 2 {
		held := make([]byte, size)
		await("rose above the live heap", func(limit int64) bool { return limit > size && limit < 2*size })
		runtime.KeepAlive(held)
		await("fell again", func(limit int64) bool { return limit < size })
	}
}
