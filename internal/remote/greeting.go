package remote

import (
	"bufio"
	"errors"
	"fmt"
	"strings"
	"time"
)

// Each end begins with a line. The protocol's number stays in this place for ever, so that any two releases can tell that they differ.
const (
	serverGreeting = "crfs-serve %d %s\n"  // the release
	clientGreeting = "crfs-client %d %d\n" // the timeout in milliseconds
)

const (
	maxChatter = 64 << 10
	maxTimeout = 24 * time.Hour
)

var errChatter = errors.New("what answers there is not crfs serve; check the forced command, and what the login's shell prints")

// awaitServer skips what a login's shell prints first.
func awaitServer(in *bufio.Reader) error {
	var line []byte
	for range maxChatter {
		b, err := in.ReadByte()
		if err != nil {
			return err
		}
		line = append(line, b)
		if b != '\n' {
			continue
		}
		protocol, release := 0, ""
		start := max(0, strings.LastIndex(string(line), "crfs-serve "))
		if _, err := fmt.Sscanf(string(line[start:]), serverGreeting, &protocol, &release); err != nil {
			line = line[:0]
			continue
		}
		if protocol != Protocol {
			return versionError{protocol, release}
		}
		return nil
	}
	return errChatter
}

type versionError struct {
	protocol int
	release  string
}

func (e versionError) Error() string {
	return fmt.Sprintf("it has another version of crfs (%.40s), which speaks protocol %d and not %d; install the same version on both hosts",
		Printable(e.release), e.protocol, Protocol)
}

// awaitClient returns the silence after which the client gives up.
func awaitClient(in *bufio.Reader) (time.Duration, error) {
	line, err := in.ReadSlice('\n')
	if err != nil {
		return 0, fmt.Errorf("no greeting from a mounting host: %w", err)
	}
	var protocol int
	var millis int64
	fields, _ := fmt.Sscanf(string(line), clientGreeting, &protocol, &millis) // the count tells
	switch {
	case fields > 0 && protocol != Protocol:
		return 0, fmt.Errorf("the mounting host speaks protocol %d, and this crfs %d; install the same version on both", protocol, Protocol)
	case fields < 2 || millis < 1 || millis > maxTimeout.Milliseconds():
		return 0, errors.New("the other end is not a crfs that mounts")
	}
	return time.Duration(millis) * time.Millisecond, nil
}
