package bucket

import (
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"syscall"

	"crfs/internal/disk"
)

// An Identity tells a writer's host from others, as far as is needed to know that a writer has died.
type Identity struct {
	Name    string `json:"host"`
	Machine string `json:"machine"` // outlasts a boot
	Boot    string `json:"boot"`
	Network string `json:"network"` // the namespace in which its locks are seen
}

// thisHost leaves out what it cannot find.
func thisHost() Identity {
	name, _ := os.Hostname()
	machine, _ := os.ReadFile("/etc/machine-id")
	boot, _ := os.ReadFile("/proc/sys/kernel/random/boot_id")
	network, _ := os.Readlink("/proc/self/ns/net")
	return Identity{name, digest(name, string(machine)), digest(string(boot)), network}
}

// digest keeps the host's own numbers from the server.
func digest(parts ...string) string {
	sum := sha256.Sum256(fmt.Appendf(nil, "crfs bucket %q", parts))
	return fmt.Sprintf("%x", sum[:16])
}

// lock takes a name in the kernel, which frees it when the process ends. Nothing is ever accepted on the socket.
func (id Identity) lock(name string) (io.Closer, error) {
	socket, err := net.Listen("unix", "@crfs-bucket-"+digest(id.Machine, name))
	if errors.Is(err, syscall.EADDRINUSE) {
		return nil, disk.ErrLocked
	}
	return socket, err
}

// A claim says who a writer is.
type claim struct {
	Identity
	Lock string `json:"lock"`
	Saw  string `json:"saw"` // the key of the last object that it found in the journal
}

// outlives reports whether the writer of another claim is known to have died. The caller holds c's lock.
func (c claim) outlives(other claim) bool {
	switch {
	case other.Machine != c.Machine:
		return false
	case other.Boot != c.Boot:
		return true
	case other.Network != c.Network:
		return false
	case other.Lock == c.Lock:
		return true
	}
	lock, err := c.lock(other.Lock) // it knew the server by another name
	return err == nil && lock.Close() == nil
}
