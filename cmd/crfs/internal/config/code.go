package config

import (
	"cmp"
	"fmt"
	"strconv"
	"strings"

	"crfs/cmd/crfs/internal/report"
	"crfs/coding"
	"crfs/internal/placement"
)

var codeNames = []string{coding.MSCR.String(), coding.MBCR.String(), coding.Clay.String(), coding.RS.String()}

// AutoWidth is the Width of a pool whose stripes span the disks that have room.
const AutoWidth = -1

func (v value) width() (int, error) {
	if v.word() == "auto" {
		return AutoWidth, nil
	}
	n, err := v.number(1, maxDisks)
	if err != nil {
		return 0, v.suggesting(fmt.Errorf(`%w, or "auto"`, err), "auto")
	}
	return n, nil
}

func (c *Config) widthSetting() string {
	if c.Width == AutoWidth {
		return quote("auto")
	}
	return optionalNumber(c.Width)
}

// SetRule makes the code's settings describe rule.
func (c *Config) SetRule(rule placement.Rule) {
	spec := rule.Code
	c.Code, c.Width, c.Tolerate, c.Helpers, c.Joint = spec.Kind.String(), spec.N, spec.Tolerance(), spec.D, spec.T
	if !rule.Auto {
		return
	}
	c.Code, c.Width = "", AutoWidth
	if rule.Kind != 0 {
		c.Code = rule.Kind.String()
	}
}

// Disagreement explains the settings that differ from the pool's real code. It is empty when none does.
func (c *Config) Disagreement(rule placement.Rule) string {
	var labels Config
	labels.SetRule(rule)
	var said, flags []string
	compare := func(key, file, disks string) {
		if file == "" {
			return
		}
		flags = append(flags, "--"+key, strings.Trim(file, `"`))
		if file != disks {
			said = append(said, key+" = "+file)
		}
	}
	compare("code", c.Code, cmp.Or(labels.Code, rule.Code.Kind.String()))
	compare("width", c.widthSetting(), labels.widthSetting())
	compare("tolerate", optionalNumber(c.Tolerate), strconv.Itoa(labels.Tolerate))
	compare("helpers", optionalNumber(c.Helpers), strconv.Itoa(labels.Helpers))
	compare("joint", optionalNumber(c.Joint), strconv.Itoa(labels.Joint))
	if len(said) == 0 {
		return ""
	}
	return fmt.Sprintf("%s says %s, but the disks' labels say %v, and the labels decide. Correct the file, or change the pool with: %s",
		report.Safe(c.Path), strings.Join(said, ", "), rule, report.Command(append([]string{"crfs", "convert", "-c", c.Path}, flags...)...))
}
