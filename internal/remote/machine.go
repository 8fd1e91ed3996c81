package remote

import (
	"os"
	"sync"

	"github.com/zeebo/xxh3"
)

// thisMachine is the same for all processes that share a kernel and its network, until the next boot. It is 0 if that cannot
// be told. A host's own id would not do, as hosts that were installed from one image share it.
var thisMachine = sync.OnceValue(func() uint64 {
	boot, err := os.ReadFile("/proc/sys/kernel/random/boot_id")
	if err != nil {
		return 0
	}
	network, err := os.Readlink("/proc/self/ns/net")
	if err != nil {
		return 0
	}
	return xxh3.HashString(string(boot)+network) | 1
})

// servingMachine is 0 for a server that no sshd has started, which stands in for another host in a trial.
func servingMachine() uint64 {
	if os.Getenv("SSH_CONNECTION") == "" {
		return 0
	}
	return thisMachine()
}
