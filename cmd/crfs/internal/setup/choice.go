// Package setup plans a pool, creates it, and writes its config again from its disks.
package setup

import (
	"cmp"
	"errors"
	"fmt"

	"crfs/cmd/crfs/internal/config"
	"crfs/coding"
	"crfs/internal/placement"
)

// A Choice is what an owner asked of the code. Zero fields are left to crfs. Width may be config.AutoWidth.
type Choice struct {
	Code                            string
	Width, Tolerate, Helpers, Joint int
	SurviveDomain                   Switch
}

// A Switch is a flag that may be left out.
type Switch uint8

// The positions of a Switch that was given.
const (
	Off Switch = iota + 1
	On
)

// orFile fills in what c leaves open from a config file.
func (c Choice) orFile(f *config.Config) Choice {
	return Choice{
		cmp.Or(c.Code, f.Code), cmp.Or(c.Width, f.Width), cmp.Or(c.Tolerate, f.Tolerate),
		cmp.Or(c.Helpers, f.Helpers), cmp.Or(c.Joint, f.Joint), c.SurviveDomain,
	}
}

func (c Choice) kind() (coding.Kind, error) {
	if c.Code == "" {
		return 0, nil
	}
	return coding.ParseKind(c.Code)
}

// rule returns the codes for a new pool of so many disks. The width is automatic unless it is given, or the code needs one.
func (c Choice) rule(disks int) (placement.Rule, error) {
	kind, err := c.kind()
	joint := c.Helpers != 0 || c.Joint != 0
	switch {
	case err != nil:
		return placement.Rule{}, err
	case c.Width > disks:
		return placement.Rule{}, fmt.Errorf("a width of %d needs as many disks, and there are %d", c.Width, disks)
	case c.Width == config.AutoWidth && joint:
		return placement.Rule{}, fmt.Errorf("only %v takes --helpers and --joint, and it needs a fixed width", coding.MBCR)
	case c.Width == config.AutoWidth, c.Width == 0 && kind != coding.MSCR && kind != coding.MBCR && !joint:
		return placement.Auto(kind, disks, c.Tolerate)
	}
	spec, err := coding.Choose(kind, cmp.Or(c.Width, min(disks, placement.DefaultWidth)), c.Tolerate, c.Helpers, c.Joint)
	return placement.Fixed(spec), err
}

// alone returns the code of a pool of one disk, which has checksums and no parity.
func (c Choice) alone() (placement.Rule, error) {
	kind, err := c.kind()
	if err == nil && (kind != 0 && kind != coding.RS || c.Width > 1 || c.Tolerate+c.Helpers+c.Joint > 0 || c.SurviveDomain == On) {
		err = errors.New("one disk holds no parity, and survives no loss; give more disks, or leave the code to crfs")
	}
	return placement.Fixed(coding.Spec{Kind: coding.RS, N: 1, K: 1}), err
}

// Change returns the codes that a pool converts to. The tolerance stays unless it is given or the code implies
// it, a fixed width stays fixed, and the rest defaults as for a new pool. Surviving a domain stays too.
// An empty choice changes nothing.
func (c Choice) Change(old placement.Rule, seats []placement.Seat) (placement.Rule, error) {
	if c == (Choice{}) {
		return old, nil
	}
	if c == (Choice{SurviveDomain: c.SurviveDomain}) {
		old.SurviveDomain = c.SurviveDomain == On
		return old.Over(seats), nil
	}
	if c.SurviveDomain == 0 && old.SurviveDomain {
		c.SurviveDomain = On
	}
	kind, err := c.kind()
	if err != nil {
		return placement.Rule{}, err
	}
	if c.Tolerate == 0 && kind != coding.MSCR {
		c.Tolerate = old.Code.Tolerance()
	}
	if kind == 0 && (c.Helpers != 0 || c.Joint != 0) {
		c.Code = old.Code.Kind.String()
	}
	if c.Width == 0 && !old.Auto {
		c.Width = min(staying(seats), placement.DefaultWidth)
		return c.widest(seats)
	}
	return c.ruleOver(seats)
}

// flags spells a rule as the flags of crfs init.
func flags(rule placement.Rule) []string {
	if rule.SurviveDomain {
		return append(codeFlags(rule), "--survive-domain")
	}
	return codeFlags(rule)
}

func codeFlags(rule placement.Rule) []string {
	spec := rule.Code
	words := []string{"--code", spec.Kind.String(), "--width", fmt.Sprint(spec.N), "--tolerate", fmt.Sprint(spec.Tolerance())}
	switch {
	case rule.Auto && rule.Kind == 0:
		return []string{"--width", "auto", "--tolerate", fmt.Sprint(spec.Tolerance())}
	case rule.Auto:
		return []string{"--code", rule.Kind.String(), "--width", "auto", "--tolerate", fmt.Sprint(spec.Tolerance())}
	case spec.Kind == coding.MBCR:
		return append(words, "--helpers", fmt.Sprint(spec.D), "--joint", fmt.Sprint(spec.T))
	}
	return words
}
