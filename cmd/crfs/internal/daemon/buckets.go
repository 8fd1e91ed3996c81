package daemon

import (
	"crfs/cmd/crfs/internal/config"
	"crfs/cmd/crfs/internal/report"
	"crfs/internal/location"
)

// addBuckets also counts for a pool that only has a backup in one.
func (p *Pool) addBuckets(s *report.Status, c *config.Config) {
	u := c.Remote().Buckets.Usage()
	if requests := u.Gets + u.Puts + u.Lists + u.Deletes; requests > 0 || len(c.Buckets()) > 0 {
		s.Buckets = &report.Buckets{
			Requests: requests, Gets: u.Gets, Puts: u.Puts, Lists: u.Lists, Deletes: u.Deletes, Retries: u.Retries, Received: u.Received, Sent: u.Sent,
		}
	}
}

// unencrypted warns of those of the buckets that would hold the pool in the clear.
func (p *Pool) unencrypted(buckets ...string) (warnings []string) {
	for _, bucket := range buckets {
		if location.IsBucket(bucket) && p.store.Status().Cipher == "" {
			warnings = append(warnings, report.Unencrypted(bucket))
		}
	}
	return warnings
}
