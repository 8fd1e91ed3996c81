// Package setup plans a pool, creates it, and writes its config again from its disks.
package setup

import (
	"cmp"
	"fmt"

	"crfs/cmd/crfs/internal/config"
	"crfs/coding"
)

// maxDefaultWidth bounds how many disks one read of a stripe wakes.
const maxDefaultWidth = 12

// A Choice is what an owner asked of the code. Zero fields are left to crfs.
type Choice struct {
	Code                            string
	Width, Tolerate, Helpers, Joint int
}

// orFile fills in what c leaves open from a config file.
func (c Choice) orFile(f *config.Config) Choice {
	return Choice{
		cmp.Or(c.Code, f.Code), cmp.Or(c.Width, f.Width), cmp.Or(c.Tolerate, f.Tolerate),
		cmp.Or(c.Helpers, f.Helpers), cmp.Or(c.Joint, f.Joint),
	}
}

func (c Choice) kind() (coding.Kind, error) {
	if c.Code == "" {
		return 0, nil
	}
	return coding.ParseKind(c.Code)
}

// spec returns the code for a new pool of so many disks.
func (c Choice) spec(disks int) (coding.Spec, error) {
	kind, err := c.kind()
	if err != nil {
		return coding.Spec{}, err
	}
	if c.Width > disks {
		return coding.Spec{}, fmt.Errorf("a width of %d needs as many disks, and there are %d", c.Width, disks)
	}
	return coding.Choose(kind, cmp.Or(c.Width, min(disks, maxDefaultWidth)), c.Tolerate, c.Helpers, c.Joint)
}

// Change returns the code that a pool converts to. The tolerance stays unless it is given or the
// code implies it, and the rest defaults as for a new pool. An empty choice keeps the old code.
func (c Choice) Change(old coding.Spec, disks int) (coding.Spec, error) {
	if c == (Choice{}) {
		return old, nil
	}
	kind, err := c.kind()
	if err != nil {
		return coding.Spec{}, err
	}
	if c.Tolerate == 0 && kind != coding.MSCR {
		c.Tolerate = old.Tolerance()
	}
	if kind == 0 && (c.Helpers != 0 || c.Joint != 0) {
		c.Code = old.Kind.String()
	}
	return c.spec(disks)
}

// flags spells spec as the flags of crfs init.
func flags(spec coding.Spec) []string {
	words := []string{"--code", spec.Kind.String(), "--width", fmt.Sprint(spec.N), "--tolerate", fmt.Sprint(spec.Tolerance())}
	if spec.Kind == coding.MBCR {
		words = append(words, "--helpers", fmt.Sprint(spec.D), "--joint", fmt.Sprint(spec.T))
	}
	return words
}
