package pool

import (
	"encoding/json"
	"errors"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"time"

	"crfs/cmd/crfs/internal/report"
	"crfs/internal/alert"
)

const (
	eventsName = "events.json"
	keptEvents = 50
)

// events are kept on the host, beside the index: the ones that matter most come when the pool takes no writes.
type events struct {
	changed chan struct{}

	mu      sync.Mutex
	list    []report.Event
	unsaved bool
}

type eventsFile struct {
	Pool   string         `json:"pool"`
	Events []report.Event `json:"events"`
}

func loadEvents(dir, pool string) *events {
	var file eventsFile
	if text, err := os.ReadFile(filepath.Join(dir, eventsName)); dir == "" || err != nil || json.Unmarshal(text, &file) != nil || file.Pool != pool {
		file.Events = nil // they are only a record
	}
	return &events{changed: make(chan struct{}, 1), list: file.Events}
}

func (l *events) add(e report.Event) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.list, l.unsaved = append(l.list[max(len(l.list)+1-keptEvents, 0):], e), true
	signal(l.changed)
}

func (l *events) recent() []report.Event {
	l.mu.Lock()
	defer l.mu.Unlock()
	return slices.Clone(l.list)
}

func (l *events) save(dir, pool string) error {
	l.mu.Lock()
	text, err := json.Marshal(eventsFile{pool, l.list})
	unsaved := l.unsaved
	l.unsaved = false
	l.mu.Unlock()
	if !unsaved || dir == "" || err != nil {
		return err
	}
	path := filepath.Join(dir, eventsName)
	f, err := os.OpenFile(path+".new", os.O_WRONLY|os.O_CREATE|os.O_TRUNC, 0o600)
	if err != nil {
		return err
	}
	_, err = f.Write(text)
	if err := errors.Join(err, f.Sync(), f.Close()); err != nil {
		return err
	}
	return os.Rename(f.Name(), path)
}

// tell says which drive an event concerns, records the event and sends it. It waits for nothing.
func (p *Pool) tell(e alert.Event) {
	if id := p.drives.at(e.Disk); id.Device != "" {
		e.Device, e.Model, e.Serial = id.Device, id.Model, id.Serial
		e.Message += " Drive: " + id.Describe() + "."
	}
	e.Time = time.Now()
	p.events.add(report.Event{Time: e.Time, Kind: string(e.Kind), Disk: e.Disk, Message: e.Message})
	p.alerts.Load().Send(e)
}

// keepRecords saves the events and the drives as they change. A member joins with an event or by a command.
func (p *Pool) keepRecords() {
	for tick := time.Tick(time.Minute); ; {
		select {
		case <-p.life.Done():
			return
		case <-p.events.changed:
		case <-p.drives.changed:
		case <-tick:
		}
		p.saveRecords()
	}
}

func (p *Pool) saveRecords() {
	if p.opts.looking() {
		return
	}
	if err := p.events.save(p.IndexDir, p.id); err != nil {
		p.opts.Log.Warn("the list of events was not saved", "error", err)
	}
	if store := p.store.Status(); store.ReadOnly == nil && !p.readOnly.Load() {
		p.drives.look(store.Disks)
		p.drives.save(p.store)
	}
}
