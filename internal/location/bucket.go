package location

import (
	"errors"
	"path"
	"regexp"
	"strings"
)

// S3 is the scheme of a prefix in a bucket. The origin's Name is the bucket's.
const S3 = "s3"

// bucketHost is the Host of every bucket, as a pool has one server for them all. No machine can have this name.
const bucketHost = "s3://"

// IsBucket reports text that names a bucket, though it may be malformed.
func IsBucket(text string) bool { return strings.HasPrefix(strings.ToLower(text), S3+"://") }

var (
	bucketName   = regexp.MustCompile(`^[A-Za-z0-9][\w.-]{1,61}[A-Za-z0-9]$`)
	bucketPrefix = regexp.MustCompile(`^[\w./-]{0,512}$`)
)

// parseBucket never repeats the text in its error: whatever is wrong with it may be a secret.
func parseBucket(text string) (Location, error) {
	const form = "; write s3://BUCKET[/PREFIX]"
	name, prefix, _ := strings.Cut(text[len(S3+"://"):], "/")
	switch {
	case strings.ContainsAny(text[len(S3+"://"):], "@:?"):
		return Location{}, errors.New("a bucket's location holds neither credentials nor a server, which come from s3.credentials_file and s3.endpoint" + form)
	case !bucketName.MatchString(name):
		return Location{}, errors.New("a bucket's name has 3 to 63 letters, digits and . _ -, and begins and ends with a letter or digit" + form)
	case !bucketPrefix.MatchString(prefix) || strings.Contains("/"+prefix+"/", "/../"):
		return Location{}, errors.New("a bucket's prefix has up to 512 letters, digits and . _ - /, and no .. as a folder" + form)
	}
	return Location{Origin{Scheme: S3, Name: name}, path.Clean("/" + prefix)}, nil
}
