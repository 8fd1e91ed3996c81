package setup

import (
	"crfs/cmd/crfs/internal/config"
	"crfs/cmd/crfs/internal/report"
	"crfs/internal/crypt"
)

// unencrypted warns of each bucket of a new pool that has no secret.
func unencrypted(c *config.Config, key *crypt.Secret) (warnings []string) {
	for _, bucket := range c.Buckets() {
		if key == nil {
			warnings = append(warnings, report.Unencrypted(bucket))
		}
	}
	return warnings
}
