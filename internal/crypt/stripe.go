package crypt

import (
	"crypto/cipher"
	"encoding/binary"
)

// A StripeKey seals the pages of one stripe, each by itself. Each goroutine needs its own copy.
type StripeKey struct {
	aead  cipher.AEAD
	nonce [nonceSize]byte
}

// Stripe returns the key of a stripe. A salt must never seal two different contents.
func (k *Key) Stripe(id uint64, salt [SaltSize]byte) *StripeKey {
	return &StripeKey{aead: k.derive(ForStripe, binary.BigEndian.AppendUint64(salt[:], id))}
}

func (s *StripeKey) nonceOf(page int) []byte {
	binary.BigEndian.PutUint64(s.nonce[nonceSize-8:], uint64(page))
	return s.nonce[:]
}

// Seal encrypts a page's payload in place. Its last TagSize bytes become the tag.
func (s *StripeKey) Seal(payload []byte, page int) {
	s.aead.Seal(payload[:0], s.nonceOf(page), payload[:len(payload)-TagSize], nil)
}

// Open decrypts a payload into dst, which may be the payload itself, and reports
// whether it is authentic. If it is not, dst holds nothing of it.
func (s *StripeKey) Open(dst, payload []byte, page int) bool {
	_, err := s.aead.Open(dst[:0], s.nonceOf(page), payload, nil)
	return err == nil
}
