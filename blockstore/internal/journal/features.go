package journal

import (
	"slices"

	"crfs/internal/crypt"
)

// AddFeature has the next commit name a feature, and reports whether it is new.
func (j *Journal) AddFeature(name string) bool {
	if slices.Contains(j.next.Features, name) {
		return false
	}
	j.next.Features = slices.Sorted(slices.Values(append(slices.Clone(j.next.Features), name)))
	j.Amend()
	return true
}

// Keys returns the wrapped keys as the next commit will have them.
func (j *Journal) Keys() crypt.List { return j.next.Keys }

// SetKeys has the next commit carry another list. Being part of the header, it
// is as safe from a crash and from an absent member as any other change.
func (j *Journal) SetKeys(list crypt.List) {
	j.next.Keys = list
	j.Amend()
}
