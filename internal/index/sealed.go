package index

import "crfs/internal/crypt"

// sealedStep is what a sealed page's size is a multiple of, so that it does not tell the size of a small file in it.
const sealedStep = 256

// A sealer encrypts what Badger gets, unless its key is nil. Badger's own keys are only the pages' numbers.
type sealer struct{ key *crypt.Key }

func (s sealer) seal(id uint64, data []byte) []byte {
	if s.key == nil {
		return data
	}
	return s.key.Seal(crypt.ForIndex, pageKey(id), data, (len(data)+crypt.Overhead+sealedStep-1)/sealedStep*sealedStep)
}

func (s sealer) open(id uint64, stored []byte) ([]byte, error) {
	if s.key == nil {
		return stored, nil
	}
	return s.key.Open(crypt.ForIndex, pageKey(id), stored)
}
