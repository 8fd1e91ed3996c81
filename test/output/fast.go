package output

import "time"

// Fast describes the fast disks of a pool that has any.
type Fast struct {
	Copies      int       `json:"copies"`
	SettleAfter int64     `json:"settle_after_seconds"`
	Settled     time.Time `json:"settled_at,omitzero"`
	WhyAwake    string    `json:"why_awake,omitempty"`
	Missing     string    `json:"missing,omitempty"`
}
