package watch

import (
	"context"
	"errors"
	"time"

	"crfs/internal/location"
	"crfs/internal/remote"
	"crfs/internal/stamp"
	"crfs/repaird/internal/clock"
)

// The longest waits between two tries to log in. A host that refuses might ban one who keeps trying.
const (
	retryUnreachable = 4 * time.Second
	retryRefused     = time.Minute
)

// A farStampReader gives a host that is away the zero stamp, so that its return is a change. One goroutine at a time may use it.
type farStampReader struct{ retry clock.Backoff }

func (r *farStampReader) read(hosts *remote.Hosts, path string) stamp.Stamp {
	l, err := location.Parse(path)
	if err != nil || l.Scheme != location.SSH || !r.retry.Over(time.Now()) {
		return stamp.Stamp{}
	}
	now, err := stamp.Op.Ask(context.Background(), hosts, l.Origin, remote.Name(l.Path))
	switch link, lost := errors.AsType[*remote.LinkError](err); {
	case !lost:
		r.retry = clock.Backoff{}
	case link.Refused:
		r.retry.Extend(time.Now(), retryRefused)
	default:
		r.retry.Extend(time.Now(), retryUnreachable)
	}
	return now
}
