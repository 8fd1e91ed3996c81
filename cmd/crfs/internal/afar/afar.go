// Package afar finds out, for a command, what it would see for itself of a directory on this host.
package afar

import (
	"context"
	"errors"
	"fmt"

	"crfs/internal/disk"
	"crfs/internal/location"
	"crfs/internal/remote"
)

// Facts are what is known of a directory elsewhere.
type Facts struct {
	// Unfit is why its host would not make a member of it, whatever it holds. The rest is set even so.
	Unfit error
	// Unopened is why it could not be opened. It is fs.ErrNotExist for a missing one. The rest is then zero.
	Unopened   error
	Unwritable error
	Info       disk.Info
	Member     bool // it holds one, of whichever pool
	Warnings   []string
}

// Op is how crfs serve is asked.
const Op = remote.Op[Request, Reply]("examine")

// A Request names a directory of the host that gets it.
type Request struct {
	Path  remote.Name
	Force bool // it may be used though its disk is not mounted
}

// A Reply is Facts as they travel.
type Reply struct {
	Unfit, Unopened, Unwritable *remote.Error
	Info                        remote.Info
	Member                      bool
	Warnings                    []string
}

// Examine writes nothing. It fails if the directory's keeper cannot be reached, or will not tell.
func Examine(hosts *remote.Hosts, dir string, force bool) (facts Facts, err error) {
	l, err := location.Parse(dir)
	if err != nil {
		return facts, err
	}
	switch l.Scheme {
	case location.SSH:
		facts, err = overSSH(hosts, l, force)
	case location.S3:
		facts, err = inBucket(hosts, l)
	default:
		err = errors.New("it lies on this host")
	}
	if err != nil {
		return facts, fmt.Errorf("cannot use %q: %w", dir, err)
	}
	return facts, nil
}

func overSSH(hosts *remote.Hosts, l location.Location, force bool) (Facts, error) {
	const mostWarnings = 8
	r, err := Op.Ask(context.Background(), hosts, l.Origin, Request{remote.Name(l.Path), force})
	if err != nil {
		return Facts{}, err
	}
	there := func(e *remote.Error) error {
		if e == nil {
			return nil
		}
		return fmt.Errorf("on %s: %w", l.Host(), e)
	}
	facts := Facts{Unfit: there(r.Unfit), Unopened: there(r.Unopened), Unwritable: there(r.Unwritable), Member: r.Member}
	if r.Unopened == nil {
		facts.Info = r.Info.From(l.Origin)
	}
	for _, warning := range r.Warnings[:min(len(r.Warnings), mostWarnings)] {
		facts.Warnings = append(facts.Warnings, fmt.Sprintf("on %s: %s", l.Host(), remote.Printable(warning)))
	}
	return facts, nil
}

// Measure is Examine for a directory that must be there.
func Measure(hosts *remote.Hosts, dir string) (Facts, error) {
	facts, err := Examine(hosts, dir, true)
	if err == nil && facts.Unopened != nil {
		err = fmt.Errorf("cannot use %q: %w; a disk is given as a directory on its mounted filesystem", dir, facts.Unopened)
	}
	return facts, err
}
