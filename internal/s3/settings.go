package s3

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"net/url"
	"os"
	"regexp"
	"strings"
	"syscall"
)

// The variables that stand in for settings.
const (
	EndpointVariable    = "AWS_ENDPOINT_URL"
	RegionVariable      = "AWS_REGION"
	CredentialsVariable = "AWS_SHARED_CREDENTIALS_FILE"
	KeyIDVariable       = "AWS_ACCESS_KEY_ID"
	SecretVariable      = "AWS_SECRET_ACCESS_KEY"
)

// Settings say how a server is reached. None is a secret. The environment stands in for each that is empty.
type Settings struct {
	Endpoint        string
	Region          string
	CredentialsFile string
}

// OrEnvironment fills in what the environment says. Keys in the environment go before a file that it names.
func (s Settings) OrEnvironment() Settings {
	s.Endpoint, s.Region = cmp.Or(s.Endpoint, os.Getenv(EndpointVariable)), cmp.Or(s.Region, os.Getenv(RegionVariable))
	if os.Getenv(KeyIDVariable) == "" && os.Getenv(SecretVariable) == "" {
		s.CredentialsFile = cmp.Or(s.CredentialsFile, os.Getenv(CredentialsVariable))
	}
	return s
}

// ParseEndpoint checks a server's address. Its error never repeats the text, which may hold a secret.
func ParseEndpoint(text string) (*url.URL, error) {
	u, err := url.Parse(text)
	switch {
	case strings.Contains(text, "@"):
		return nil, errors.New("the address must hold no credentials; put them in a file, and name that as s3.credentials_file")
	case err != nil || u.Scheme != "https" && u.Scheme != "http" || u.Hostname() == "":
		return nil, errors.New("it is no address such as https://s3.example.org or http://nas:3900")
	case strings.Trim(u.Path, "/") != "" || u.RawQuery != "" || u.Fragment != "":
		return nil, errors.New("nothing may follow the host and the port; the bucket is named in s3://BUCKET/PREFIX")
	}
	// A signature covers the host as it is sent, which is without a default port.
	host := strings.TrimSuffix(strings.ToLower(u.Host), map[string]string{"http": ":80", "https": ":443"}[u.Scheme])
	return &url.URL{Scheme: u.Scheme, Host: host}, nil
}

var (
	regionName   = regexp.MustCompile(`^[\w.-]{1,64}$`)
	regionInHost = regexp.MustCompile(`^s3\.([a-z]+-[a-z]+-\d+)\.`)
)

// CheckRegion says why text cannot be a region.
func CheckRegion(text string) error {
	if !regionName.MatchString(text) {
		return errors.New("a region has up to 64 letters, digits and . _ -")
	}
	return nil
}

// regionOf is a first guess. A server that wants another says so.
func regionOf(endpoint *url.URL) string {
	if found := regionInHost.FindStringSubmatch(endpoint.Host); found != nil {
		return found[1]
	}
	return "us-east-1"
}

// keys are static credentials. They lie behind a pointer, so that printing what holds them shows an address.
type keys struct{ id, secret string }

var keyText = regexp.MustCompile(`^[!-~]{1,256}$`)

func loadKeys(file string) (*keys, error) {
	if file != "" {
		k, err := readKeys(file)
		if err != nil {
			return nil, fmt.Errorf("the credentials file %q: %v", file, err) //nolint:errorlint // a missing file must not pass for a missing member
		}
		return k, nil
	}
	k := &keys{os.Getenv(KeyIDVariable), os.Getenv(SecretVariable)}
	if k.id == "" || k.secret == "" {
		return nil, fmt.Errorf("no credentials are set; name a private file as s3.credentials_file or %s, or set both %s and %s", CredentialsVariable, KeyIDVariable, SecretVariable)
	}
	return k, k.check()
}

func (k *keys) check() error {
	if !keyText.MatchString(k.id) || !keyText.MatchString(k.secret) {
		return errors.New("a key has up to 256 ASCII characters, and no spaces")
	}
	return nil
}

func readKeys(path string) (*keys, error) {
	const most = 64 << 10
	file, err := os.OpenFile(path, os.O_RDONLY|syscall.O_NONBLOCK, 0) // opening a pipe would wait
	if err != nil {
		return nil, errors.Unwrap(err)
	}
	defer file.Close() //nolint:errcheck // it is only read
	info, err := file.Stat()
	switch {
	case err != nil:
		return nil, err
	case !info.Mode().IsRegular() || info.Size() > most:
		return nil, errors.New("it is not a regular file of up to 64 KiB")
	case info.Mode()&0o066 != 0:
		return nil, errors.New("others can read or change it; make it private with chmod 600")
	}
	text, err := io.ReadAll(io.LimitReader(file, most))
	if err != nil {
		return nil, err
	}
	return parseKeys(string(text))
}

// parseKeys reads the default profile of AWS's file, or a file of variables.
func parseKeys(text string) (*keys, error) {
	k, wanted := &keys{}, true
	for line := range strings.Lines(text) {
		line = strings.TrimPrefix(strings.TrimSpace(line), "export ")
		name, value, _ := strings.Cut(line, "=")
		name, value = strings.ToUpper(strings.TrimSpace(name)), strings.Trim(value, " \t\"'")
		switch {
		case strings.HasPrefix(line, "["):
			wanted = line == "[default]"
		case wanted && name == KeyIDVariable:
			k.id = value
		case wanted && name == SecretVariable:
			k.secret = value
		}
	}
	if k.id == "" || k.secret == "" {
		return nil, errors.New("it needs the lines aws_access_key_id = ... and aws_secret_access_key = ..., at its top or under [default]")
	}
	return k, k.check()
}

// hide takes the keys out of what a server has said.
func (k *keys) hide(text string) string {
	return strings.NewReplacer(k.secret, "[secret]", k.id, "[key]").Replace(text)
}
