package ingest

import (
	"sync"
	"time"

	"crfs/cmd/crfs/internal/report"
)

// A meter shows progress. Copying a byte counts for half of it, and reading it back for the other half.
type meter struct {
	show  func(report.Work)
	start time.Time
	total int64
	files int // in all

	mu        sync.Mutex
	done      int64 // in finished batches
	doneFiles int
	halves    int64 // in this one
}

func (m *meter) add(bytes int) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.halves += int64(bytes)
	work := report.Work{Kind: "ingest", Done: min(m.done+m.halves/2, m.total), Total: m.total}
	if took := time.Since(m.start).Seconds(); took > 1 && work.Done > 0 && m.doneFiles < m.files {
		// A small file takes about as long as so many bytes.
		const perFile = 64 << 10
		done, all := float64(work.Done+int64(m.doneFiles)*perFile), float64(m.total+int64(m.files)*perFile)
		work.Rate, work.SecondsLeft = int64(float64(work.Done)/took), int64(took*(all-done)/done)+1
	}
	m.show(work)
}

func (m *meter) finish(files []*file) {
	m.mu.Lock()
	m.done, m.doneFiles, m.halves = m.done+dataOf(files), m.doneFiles+len(files), 0
	m.mu.Unlock()
	m.add(0)
}

func dataOf(files []*file) (data int64) {
	for _, f := range files {
		data += f.data
	}
	return data
}
