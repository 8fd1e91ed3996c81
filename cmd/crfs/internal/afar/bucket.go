package afar

import (
	"context"

	"crfs/cmd/crfs/internal/place"
	"crfs/internal/location"
	"crfs/internal/remote"
	"crfs/internal/s3"
)

// inBucket costs one request.
func inBucket(hosts *remote.Hosts, l location.Location) (Facts, error) {
	bucket, err := hosts.Buckets.Open(l, hosts.Timeout())
	if err != nil {
		return Facts{}, err
	}
	facts := Facts{Info: s3.Info(l)}
	err = bucket.List(context.Background(), place.Label, false, func(s3.Entry) bool {
		facts.Member = true
		return false
	})
	return facts, err
}
