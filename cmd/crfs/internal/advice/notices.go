package advice

import (
	"fmt"
	"slices"

	"crfs/cmd/crfs/internal/config"
	"crfs/cmd/crfs/internal/report"
	"crfs/internal/location"
)

// Notices say what is not watched over, or not told of.
func Notices(s report.Status, c *config.Config) (lines []string) {
	if len(c.Alert.Command) == 0 && c.Alert.Webhook == "" {
		lines = append(lines, "alerts are off; set alert.webhook or alert.command to hear of a failed disk")
	}
	if len(c.Buckets()) > 0 && c.ScrubEvery() != c.Scrub.Every {
		lines = append(lines, "scheduled scrubs are off, as reading a bucket costs money; set s3.scrub = true to have them")
	}
	for _, bucket := range c.Buckets() {
		if s.Encryption == "" && s.State != report.Locked && s.State != report.Unavailable {
			lines = append(lines, report.Unencrypted(bucket))
		}
	}
	var told []string
	here := s.Paths(func(d report.Disk) bool { return d.SMART != "" && d.State != report.DiskAbsent })
	for _, d := range s.Disks {
		if !d.LacksSMART() || location.IsBucket(d.Path) || slices.Contains(told, d.SMARTDetail) {
			continue
		}
		told = append(told, d.SMARTDetail)
		which := ""
		if alike := s.Paths(func(o report.Disk) bool { return o.LacksSMART() && o.SMARTDetail == d.SMARTDetail }); len(alike) < len(here) {
			which = " for " + list(alike)
		}
		lines = append(lines, fmt.Sprintf("SMART is off%s: %s", which, d.SMARTDetail))
	}
	return append(lines, strayBackupKeys(s, c)...)
}
