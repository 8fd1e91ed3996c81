package afar

import (
	"context"
	"fmt"
	"path"

	"crfs/cmd/crfs/internal/place"
	"crfs/internal/location"
	"crfs/internal/remote"
	"crfs/internal/s3"
)

// inBucket costs one request for a member, and for any other prefix one more for each above it.
func inBucket(hosts *remote.Hosts, l location.Location) (facts Facts, err error) {
	facts.Info = s3.Info(l)
	facts.Member, err = labelled(hosts, l)
	if err != nil || facts.Member {
		return facts, err
	}
	// A member prunes whatever it finds in its folders.
	for above := l; above.Path != "/"; {
		above.Path = path.Dir(above.Path)
		member, err := labelled(hosts, above)
		if err != nil && !s3.Denied(err) { // keys may be good for one prefix alone
			return facts, err
		}
		if member {
			facts.Unfit = fmt.Errorf("the disk %q lies inside %q, which is a member of a pool; choose a prefix outside it", l, above)
			break
		}
	}
	return facts, nil
}

func labelled(hosts *remote.Hosts, l location.Location) (found bool, err error) {
	bucket, err := hosts.Buckets.Open(l, hosts.Timeout())
	if err != nil {
		return false, err
	}
	err = bucket.List(context.Background(), place.Label, false, func(s3.Entry) bool {
		found = true
		return false
	})
	return found, err
}
