// Package words formats the quantities in the repair daemon's messages.
package words

import (
	"github.com/dustin/go-humanize"
	"github.com/dustin/go-humanize/english"
)

// Size formats a number of bytes. A negative one counts as zero.
func Size(bytes int64) string { return humanize.IBytes(uint64(max(0, bytes))) }

// Plural formats a count with its noun.
func Plural(n int64, noun string) string { return english.Plural(int(n), noun, "") }
