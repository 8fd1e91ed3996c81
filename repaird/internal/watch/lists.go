package watch

import (
	"fmt"
	"slices"
	"sync"
)

// A Role says which of the config's lists has a path.
type Role int

// The roles.
const (
	Unlisted Role = iota
	Disk
	HotSpare
)

// Lists are the config's paths of disks and of hot spares.
// Any goroutine may read them; only the one with the daemon's turn changes them.
type Lists struct {
	save func(disks, spares []string) error

	mu            sync.Mutex // guards the fields below, whose elements never change
	disks, spares []string
}

// NewLists returns empty lists, which save makes durable.
func NewLists(save func(disks, spares []string) error) *Lists { return &Lists{save: save} }

// Set replaces the lists, and does not save them.
func (l *Lists) Set(disks, spares []string) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.disks, l.spares = slices.Clone(disks), slices.Clone(spares)
}

func (l *Lists) get() (disks, spares []string) {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.disks, l.spares
}

func (l *Lists) all() []string {
	disks, spares := l.get()
	return slices.Concat(disks, spares)
}

// Role returns the list that has path.
func (l *Lists) Role(path string) Role {
	switch disks, spares := l.get(); {
	case slices.Contains(disks, path):
		return Disk
	case slices.Contains(spares, path):
		return HotSpare
	}
	return Unlisted
}

// Move gives path another role, once that is saved.
func (l *Lists) Move(path string, to Role) error {
	if l.Role(path) == to {
		return nil
	}
	edit := func(list []string, role Role) []string {
		list = slices.DeleteFunc(slices.Clone(list), func(p string) bool { return p == path })
		if role == to {
			list = append(list, path)
		}
		return list
	}
	disks, spares := l.get()
	return l.replace(edit(disks, Disk), edit(spares, HotSpare))
}

// Save writes the config again, as the pool's code is in it too.
func (l *Lists) Save() error { return l.replace(l.get()) }

func (l *Lists) replace(disks, spares []string) error {
	if err := l.save(slices.Clone(disks), slices.Clone(spares)); err != nil {
		return fmt.Errorf("update the config: %w", err)
	}
	l.Set(disks, spares)
	return nil
}
