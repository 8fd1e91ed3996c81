package output

import "time"

// Keys is the output of key list.
type Keys struct {
	Cipher string `json:"cipher"`
	Keys   []struct {
		ID         int       `json:"id"`
		Kind       string    `json:"kind"`
		Added      time.Time `json:"added"`
		Configured bool      `json:"configured"`
	} `json:"keys"`
}

// Compression is what status says of it.
type Compression struct {
	On     bool    `json:"on"`
	Data   int64   `json:"data_bytes"`
	Stored int64   `json:"stored_bytes"`
	Ratio  float64 `json:"ratio"`
}

func (s Status) lockedExitCode() int {
	switch {
	case len(s.Warnings) > 0:
		return 1
	case s.Redundancy == s.Tolerance:
		return 0
	case s.Redundancy >= 0:
		return 3
	}
	return 4
}
