// Package notes keeps, in the pool, the little that the repair daemon must
// remember over a restart and cannot tell from the stripe records.
//
// The notes are one JSON object. Each part of the daemon owns some of its keys.
package notes

import (
	"bytes"
	"encoding/json"
	"log/slog"
	"sync"
	"sync/atomic"

	"crfs/blockstore"
)

const name = "repaird"

// A Book is all the notes of a pool. It is safe for concurrent use once its notes are open.
type Book struct {
	store    *blockstore.Store
	log      *slog.Logger
	readOnly atomic.Bool
	loaded   map[string]json.RawMessage
	encoders map[string]func() (json.RawMessage, error)

	mu    sync.Mutex // orders saves, and guards saved; it is taken before a note's lock
	saved []byte     // the text that the store has
}

// Load reads the notes from the store.
func Load(store *blockstore.Store, log *slog.Logger) *Book {
	b := &Book{store: store, log: log, saved: store.Note(name), encoders: map[string]func() (json.RawMessage, error){}}
	b.decode(b.saved, &b.loaded)
	return b
}

// SetReadOnly says whether the book is kept from being saved.
func (b *Book) SetReadOnly(readOnly bool) { b.readOnly.Store(readOnly) }

func (b *Book) decode(text []byte, into any) bool {
	if text == nil {
		return false
	}
	err := json.Unmarshal(text, into)
	if err != nil {
		b.log.Warn("the saved state of repair is unreadable; scrubs start afresh", "error", err)
	}
	return err == nil
}

// Save hands the notes, if they have changed, to the store for its next commit.
func (b *Book) Save() error {
	b.mu.Lock()
	defer b.mu.Unlock()
	values := map[string]json.RawMessage{}
	for key, encode := range b.encoders {
		value, err := encode()
		if err != nil {
			return err
		}
		if value != nil {
			values[key] = value
		}
	}
	text, err := json.Marshal(values)
	if err != nil || b.readOnly.Load() || bytes.Equal(text, b.saved) {
		return err
	}
	if err = b.store.SetNote(name, text); err == nil {
		b.saved = text
	}
	return err
}

// A Note is the value under one key. Its own lock guards it.
type Note[T any] struct {
	book  *Book
	mu    sync.Mutex
	value T
}

// Open returns the note under key, which no other part may open.
func Open[T any](b *Book, key string) *Note[T] {
	n := &Note[T]{book: b}
	var loaded, zero T
	if b.decode(b.loaded[key], &loaded) {
		n.value = loaded
	}
	empty, _ := json.Marshal(zero) // a type that cannot be encoded fails in Save
	b.encoders[key] = func() (json.RawMessage, error) {
		text, err := json.Marshal(n.Get())
		if bytes.Equal(text, empty) || string(text) == "[]" || string(text) == "{}" {
			return nil, err
		}
		return text, err
	}
	return n
}

// Get returns the value. A slice or map in it is shared, and must be copied before it is changed.
func (n *Note[T]) Get() T {
	n.mu.Lock()
	defer n.mu.Unlock()
	return n.value
}

// Update changes the value under the note's lock. The next Save takes it to the store.
func (n *Note[T]) Update(change func(*T)) {
	n.mu.Lock()
	defer n.mu.Unlock()
	change(&n.value)
}

// Set replaces the value.
func (n *Note[T]) Set(value T) { n.Update(func(v *T) { *v = value }) }

// Commit replaces the value, and makes all notes and all work so far durable.
func (n *Note[T]) Commit(value T) error {
	n.Set(value)
	if err := n.book.Save(); err != nil {
		return err
	}
	return n.book.store.Commit()
}
