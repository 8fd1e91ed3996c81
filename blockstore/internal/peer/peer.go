// Package peer carries messages between the hosts of a repair.
//
// Each end makes a key when it opens its port, and forgets it when that closes. The
// mounting host hands the public halves out through ssh, so no certificate is trusted for more than its key.
package peer

import (
	"crypto/ed25519"
	"net/netip"
)

// A Key is the public half of a port's key.
type Key [ed25519.PublicKeySize]byte

// A Contact is where a port is, and who must answer there.
type Contact struct {
	Key  Key
	Addr netip.AddrPort
}

// A Request names a message. It is all that a port ever reads from those who call it.
type Request [10]byte

// A Server says what a port gives to whom.
type Server interface {
	// Admits reports whether the owner of a key may connect.
	Admits(Key) bool
	// Answer returns a message in parts that do not change, or nil to refuse.
	Answer(Key, Request) [][]byte
}

// A Fetch asks for a message whose length is known.
type Fetch struct {
	From    Contact
	Request Request
	Into    [][]byte
}

// A Port is one host's end. It is safe for concurrent use.
type Port interface {
	Contact() Contact
	// Fetch gets messages from several peers at once, and returns the failure of each.
	// Once it has returned, nothing more is written to their buffers.
	Fetch([]Fetch) []error
	// Close ends all connections, and every Fetch with them.
	Close()
}

// A Network opens ports.
type Network interface {
	Listen(Server) (Port, error)
}
