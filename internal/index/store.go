package index

import (
	"errors"
	"maps"
	"sync"
)

var (
	errNoPage = errors.New("not found")
	errClosed = errors.New("closed")
)

type pageReader interface {
	get(id uint64) ([]byte, error)
}

// A pageView is a store at one instant.
type pageView interface {
	pageReader
	release()
}

// A pageStore keeps pages by id: in Badger, or for simulations in memory.
// It is safe for concurrent use.
type pageStore interface {
	pageReader
	write(pages map[uint64]*page, freed []uint64, root []byte) error
	view() pageView
	// sibling returns an empty store beside this one, to be discarded or given to replaceWith.
	sibling() (pageStore, error)
	discard()
	// replaceWith closes the store, and returns the sibling's pages in its place.
	replaceWith(sibling pageStore) (pageStore, error)
	close() error
}

type memoryStore struct {
	mu    sync.Mutex
	pages map[uint64][]byte
}

func newMemoryStore() *memoryStore { return &memoryStore{pages: map[uint64][]byte{}} }

func (m *memoryStore) get(id uint64) ([]byte, error) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if data, ok := m.pages[id]; ok {
		return data, nil
	}
	return nil, errNoPage
}

func (m *memoryStore) write(pages map[uint64]*page, freed []uint64, root []byte) error {
	m.mu.Lock()
	defer m.mu.Unlock()
	for id, p := range pages {
		m.pages[id] = p.data
	}
	for _, id := range freed {
		delete(m.pages, id)
	}
	m.pages[rootID] = root
	return nil
}

func (m *memoryStore) view() pageView {
	m.mu.Lock()
	defer m.mu.Unlock()
	return &memoryStore{pages: maps.Clone(m.pages)}
}

func (m *memoryStore) replaceWith(sibling pageStore) (pageStore, error) { return sibling, nil }

func (m *memoryStore) sibling() (pageStore, error) { return newMemoryStore(), nil }
func (m *memoryStore) discard()                    {}
func (m *memoryStore) release()                    {}
func (m *memoryStore) close() error                { return nil }
