package crypt

import (
	"encoding/binary"
	"slices"
)

// A message is a commit, a part of a checkpoint or a page of the host's index:
//
//	salt(16) sealed( length(4) data zeros ) tag(16)
//
// Its key is derived from its salt and used once, so its nonce is zero.
const (
	lengthSize = 4
	// Overhead is the least that sealing adds to a message.
	Overhead = SaltSize + lengthSize + TagSize
)

var zeroNonce [nonceSize]byte

// Seal returns data as a message that opens only with the same use and place.
// It is padded to size bytes if it is shorter, which hides the data's length.
func (k *Key) Seal(use Use, place, data []byte, size int) []byte {
	message := make([]byte, max(size, len(data)+Overhead))
	salt, body := message[:SaltSize], message[SaltSize:len(message)-TagSize]
	k.random(salt)
	binary.BigEndian.PutUint32(body, uint32(len(data)))
	copy(body[lengthSize:], data)
	k.derive(use, salt).Seal(body[:0], zeroNonce[:], body, place)
	return message
}

// Open returns the data of a message in new memory, or ErrForged.
func (k *Key) Open(use Use, place, message []byte) ([]byte, error) {
	if len(message) < Overhead {
		return nil, ErrForged
	}
	body, err := k.derive(use, message[:SaltSize]).Open(nil, zeroNonce[:], message[SaltSize:], place)
	if err != nil {
		return nil, ErrForged
	}
	length, data := binary.BigEndian.Uint32(body), body[lengthSize:]
	if uint64(length) > uint64(len(data)) {
		return nil, ErrForged
	}
	return slices.Clip(data[:length]), nil
}
