// Package s3 puts, gets, lists and deletes the objects of a bucket, retrying within bounds. It talks to the one
// endpoint that the owner has named, and takes nothing for absence but the server's own word that a key is missing.
//
// minio-go signs the requests. Its client is not used: that takes any bare 404, as from a proxy, for a missing key.
package s3

import (
	"cmp"
	"errors"
	"fmt"
	"net"
	"net/http"
	"net/url"
	"strings"
	"sync/atomic"
	"time"

	"github.com/zeebo/xxh3"

	"crfs/internal/disk"
	"crfs/internal/location"
)

// maxRequests bounds those that are under way, and so the connections.
const maxRequests = 16

// A Client reaches one server. It is safe for concurrent use.
type Client struct {
	settings Settings
	slots    chan struct{}
	direct   *http.Transport // it follows no redirect, and uses no proxy
	region   atomic.Pointer[string]

	gets, puts, lists, deletes, retries, received, sent atomic.Int64
}

// NewClient makes no request, and reads no credentials yet.
func NewClient(s Settings) *Client {
	return &Client{settings: s, slots: make(chan struct{}, maxRequests), direct: &http.Transport{
		DialContext:         (&net.Dialer{Timeout: time.Minute, KeepAlive: -1}).DialContext,
		TLSHandshakeTimeout: time.Minute, DisableCompression: true, MaxResponseHeaderBytes: 64 << 10,
		MaxIdleConnsPerHost: maxRequests, IdleConnTimeout: 15 * time.Second,
	}}
}

// Usage counts what a server may charge for. Each try is a request, and the bytes are those of the bodies.
type Usage struct {
	Gets, Puts, Lists, Deletes, Retries int64
	Received, Sent                      int64
}

// Usage returns the counts so far. c may be nil.
func (c *Client) Usage() Usage {
	if c == nil {
		return Usage{}
	}
	return Usage{c.gets.Load(), c.puts.Load(), c.lists.Load(), c.deletes.Load(), c.retries.Load(), c.received.Load(), c.sent.Load()}
}

// A Bucket is the objects under one prefix. Keys are relative to that. It is safe for concurrent use.
type Bucket struct {
	client       *Client
	endpoint     *url.URL
	keys         *keys
	name, prefix string
	timeout      time.Duration
	tries        int
	answered     atomic.Bool // the server has been heard from
}

// Once returns the same objects, for requests that are not made again.
func (b *Bucket) Once() *Bucket {
	return &Bucket{client: b.client, endpoint: b.endpoint, keys: b.keys, name: b.name, prefix: b.prefix, timeout: b.timeout, tries: 1}
}

// Open reads the credentials, and makes no request. A request is given up once it has failed for timeout. c may be nil.
func (c *Client) Open(l location.Location, timeout time.Duration) (*Bucket, error) {
	if c == nil || c.settings.Endpoint == "" {
		return nil, errors.New("no server is named for buckets; set s3.endpoint in the config, or " + EndpointVariable)
	}
	endpoint, err := ParseEndpoint(c.settings.Endpoint)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", EndpointVariable, err) // the config's was checked when it was read
	}
	region := cmp.Or(c.settings.Region, regionOf(endpoint))
	if err := CheckRegion(region); err != nil {
		return nil, fmt.Errorf("%s: %w", RegionVariable, err)
	}
	c.region.CompareAndSwap(nil, &region)
	keys, err := loadKeys(c.settings.CredentialsFile)
	if err != nil {
		return nil, err
	}
	prefix := strings.TrimPrefix(strings.TrimSuffix(l.Path, "/")+"/", "/")
	return &Bucket{client: c, endpoint: endpoint, keys: keys, name: l.Name, prefix: prefix, timeout: timeout, tries: maxTries}, nil
}

// Address names the server, the bucket and the prefix.
func (b *Bucket) Address() string { return b.endpoint.String() + "/" + b.name + "/" + b.prefix }

// room stands for the size of a bucket, which no server tells.
const room = 1 << 48

// Info describes a bucket as a filesystem. Nothing shows whether an empty one is a new disk, so it is Relayed.
func Info(l location.Location) disk.Info {
	return disk.Info{
		Size: room, Free: room, Inodes: -1, Filesystem: xxh3.HashString(l.At("/")) | 1<<63,
		Mount: l.At("/"), Root: "/", Relayed: true, Host: l.Host(), Machine: l.Host(),
	}
}
