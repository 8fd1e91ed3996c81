package config

import (
	"fmt"
	"strconv"
	"strings"

	"crfs/cmd/crfs/internal/report"
	"crfs/coding"
)

var codeNames = []string{coding.MSCR.String(), coding.MBCR.String(), coding.Clay.String(), coding.RS.String()}

// SetSpec makes the code's settings describe spec.
func (c *Config) SetSpec(spec coding.Spec) {
	c.Code, c.Width, c.Tolerate, c.Helpers, c.Joint = spec.Kind.String(), spec.N, spec.Tolerance(), spec.D, spec.T
}

// Disagreement explains the settings that differ from the pool's real code. It is empty when none does.
func (c *Config) Disagreement(spec coding.Spec) string {
	var labels Config
	labels.SetSpec(spec)
	var said, flags []string
	compare := func(key, file, disks string) {
		if file == "" {
			return
		}
		if flags = append(flags, "--"+key, file); file != disks {
			said = append(said, key+" = "+file)
		}
	}
	compare("code", c.Code, labels.Code)
	compare("width", optionalNumber(c.Width), strconv.Itoa(labels.Width))
	compare("tolerate", optionalNumber(c.Tolerate), strconv.Itoa(labels.Tolerate))
	compare("helpers", optionalNumber(c.Helpers), strconv.Itoa(labels.Helpers))
	compare("joint", optionalNumber(c.Joint), strconv.Itoa(labels.Joint))
	if len(said) == 0 {
		return ""
	}
	return fmt.Sprintf("%s says %s, but the disks' labels say %v, and the labels decide. Correct the file, or change the pool with: %s",
		report.Safe(c.Path), strings.Join(said, ", "), spec, report.Command(append([]string{"crfs", "convert", "-c", c.Path}, flags...)...))
}
