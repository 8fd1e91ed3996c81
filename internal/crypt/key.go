// Package crypt holds an encrypted pool's key, the list of secrets that open it, and all that is sealed with it.
//
// The pool's key seals nothing itself. Each stripe and each message gets a key of its own, derived
// from a random salt, so no counter has to survive a crash, a restore or a fork.
package crypt

import (
	"crypto/aes"
	"crypto/cipher"
	"crypto/hkdf"
	"crypto/rand"
	"crypto/sha256"
	"errors"
	"fmt"

	"golang.org/x/crypto/chacha20poly1305"
	"golang.org/x/sys/cpu"
)

// The sizes that both ciphers share.
const (
	SaltSize  = 16
	TagSize   = 16
	keySize   = 32
	nonceSize = 12
)

// ErrForged reports sealed bytes that were changed, or belong to another place.
var ErrForged = errors.New("fails authentication")

// A Cipher is the AEAD that a pool was made with.
type Cipher byte

// The ciphers, by their numbers in the format.
const (
	AESGCM Cipher = 1
	ChaCha Cipher = 2
)

// BestCipher returns AES-GCM if this processor has instructions for it. In software it is slow, and not constant-time.
func BestCipher() Cipher {
	if cpu.X86.HasAES && cpu.X86.HasPCLMULQDQ || cpu.ARM64.HasAES && cpu.ARM64.HasPMULL {
		return AESGCM
	}
	return ChaCha
}

func (c Cipher) String() string {
	if c == AESGCM {
		return "AES-256-GCM"
	}
	return "ChaCha20-Poly1305"
}

func (c Cipher) aead(key []byte) cipher.AEAD {
	if c == AESGCM {
		return must(cipher.NewGCM(must(aes.NewCipher(key))))
	}
	return must(chacha20poly1305.New(key))
}

// must is for constructors that fail only on a wrong size, where the sizes are constants.
func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

// A Key is a pool's key. It is safe for concurrent use.
type Key struct {
	cipher Cipher
	secret [keySize]byte
	random func([]byte)
}

func systemRandom(b []byte) { _, _ = rand.Read(b) } // documented never to fail

// NewKey returns a random key.
func NewKey(c Cipher) *Key {
	k := &Key{cipher: c, random: systemRandom}
	k.random(k.secret[:])
	return k
}

// WithRandom returns the same key drawing its salts from random, so that a simulation repeats.
func (k *Key) WithRandom(random func([]byte)) *Key { return &Key{k.cipher, k.secret, random} }

// Format keeps the key out of logs and errors.
func (k *Key) Format(f fmt.State, _ rune) { fmt.Fprint(f, "a key for ", k.cipher) }

// A Use is a kind of sealed thing. No two uses share a derived key.
type Use string

// The uses, by their names in the format.
const (
	ForStripe     Use = "crfs stripe"
	ForCommit     Use = "crfs commit"
	ForCheckpoint Use = "crfs checkpoint"
	ForIndex      Use = "crfs index"
)

func (k *Key) derive(use Use, salt []byte) cipher.AEAD {
	return k.cipher.aead(must(hkdf.Expand(sha256.New, k.secret[:], string(use)+"\x00"+string(salt), keySize)))
}
