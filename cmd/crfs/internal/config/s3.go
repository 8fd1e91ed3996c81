package config

import (
	"path/filepath"
	"slices"
	"sync"
	"time"

	"github.com/pelletier/go-toml/v2/unstable"

	"crfs/internal/location"
	"crfs/internal/s3"
)

// clients has a *s3.Client for each of the s3.Settings, so that all requests of a process to a server are counted together.
var clients sync.Map

func (c *Config) buckets() *s3.Client {
	settings := c.S3.Settings
	if c.foreign { // else whoever looks at a user's pool would show their own keys to that user's server
		settings = s3.Settings{}
	}
	settings = settings.OrEnvironment()
	client, _ := clients.LoadOrStore(settings, s3.NewClient(settings))
	return client.(*s3.Client)
}

// Buckets returns the disks that lie in one.
func (c *Config) Buckets() []string {
	return slices.DeleteFunc(slices.Clone(c.Disks), func(disk string) bool { return !location.IsBucket(disk) })
}

// ScrubEvery is Scrub.Every, but never for a pool on a bucket whose owner has asked for neither that nor another period: reading one costs money.
func (c *Config) ScrubEvery() time.Duration {
	if len(c.Buckets()) > 0 && !c.S3.Scrub && c.Scrub.Every == Default().Scrub.Every {
		return never
	}
	return c.Scrub.Every
}

// s3Text returns the lines of a new file that say how its buckets are reached. It keeps what the environment says, but for the keys themselves.
func (c *Config) s3Text() (text string) {
	s := c.S3.Settings
	if slices.ContainsFunc(c.Listed(), location.IsBucket) {
		s = s.OrEnvironment()
	}
	if endpoint, err := s3.ParseEndpoint(s.Endpoint); err == nil {
		text += "s3.endpoint = " + quote(endpoint.String()) + "\n"
	}
	if s3.CheckRegion(s.Region) == nil {
		text += "s3.region = " + quote(s.Region) + "\n"
	}
	if file, err := filepath.Abs(s.CredentialsFile); err == nil && s.CredentialsFile != "" {
		text += "s3.credentials_file = " + quote(file) + "\n"
	}
	if text != "" {
		text = "\n" + text
	}
	return text
}

func (v value) endpoint() (string, error) {
	_, err := s3.ParseEndpoint(v.text)
	return v.text, err
}

func (v value) region() (string, error) {
	if v.kind != unstable.String {
		return "", v.isNot("a region")
	}
	return v.text, s3.CheckRegion(v.text)
}
