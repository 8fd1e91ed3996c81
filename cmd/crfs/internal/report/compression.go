package report

import "fmt"

// Compression sets the live file data beside the room that it takes, before the code's overhead.
type Compression struct {
	On     bool    `json:"on"` // for new data
	Data   int64   `json:"data_bytes"`
	Stored int64   `json:"stored_bytes"`
	Ratio  float64 `json:"ratio"` // of data to stored bytes; 1 for an empty pool
}

// NewCompression returns nil for a pool in which compression is off and has saved nothing.
func NewCompression(on bool, data, stored int64) *Compression {
	if !on && stored >= data {
		return nil
	}
	return &Compression{on, data, stored, float64(max(data, 1)) / float64(max(stored, 1))}
}

// Summary is empty for nil.
func (c *Compression) Summary() string {
	if c == nil {
		return ""
	}
	state := "off for new data"
	if c.On {
		state = "on"
	}
	return fmt.Sprintf("%s; ratio %.2f, %s stored as %s", state, c.Ratio, Bytes(c.Data), Bytes(c.Stored))
}
