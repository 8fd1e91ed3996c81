// Package boot tells systemd which mounts a pool needs. A unit stops before those that it starts
// after, so the same order lets the last commit reach the members at shutdown.
package boot

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"

	"github.com/coreos/go-systemd/v22/unit"

	"crfs/cmd/crfs/internal/config"
	"crfs/cmd/crfs/internal/fstab"
	"crfs/cmd/crfs/internal/place"
	"crfs/internal/location"
)

const maxUnitName = 255

var instanceName = regexp.MustCompile(`^[A-Za-z0-9:_.-]{1,200}$`)

// Generate writes drop-ins into out: for crfs@NAME.service of each NAME.toml in configs, and for each
// pool in fstab. A config that does not load is reported, and costs the others nothing.
func Generate(out, configs string) (err error) {
	lines := fstab.Lines()
	entries, _ := os.ReadDir(configs) // most hosts have no such folder
	for _, entry := range entries {
		if name, ok := strings.CutSuffix(entry.Name(), ".toml"); ok && instanceName.MatchString(name) {
			text, failure := order(filepath.Join(configs, entry.Name()), "/mnt/"+name, lines, true)
			err = errors.Join(err, failure, writeDropIn(out, "crfs@"+name+".service", text))
		}
	}
	for _, line := range lines {
		if !line.IsPool() {
			continue
		}
		// A mount that local-fs.target waits for cannot wait for the network, which comes after that.
		text, failure := order(line.Source, line.Target, lines, line.Has("nofail") || line.Has("_netdev"))
		if !line.Has("x-systemd.mount-timeout") {
			text += "\n[Mount]\n# A mount may have to rebuild the index from the disks.\nTimeoutSec=1h\n"
		}
		err = errors.Join(err, failure, writeDropIn(out, mountUnit(place.Real(line.Target)), text))
	}
	return err
}

// order requires nothing, as a pool must start without a disk, and its index is only a cache.
func order(configPath, mountPoint string, lines []fstab.Entry, mayAwaitNetwork bool) (text string, err error) {
	paths, network := []string{filepath.Dir(configPath), filepath.Dir(mountPoint)}, false
	c, err := config.Load(configPath)
	if err == nil {
		paths, network = slices.Concat(paths, c.HostPaths()), needsAddress(c.Listen) || slices.ContainsFunc(c.Listed(), location.IsFar)
	}
	text = "# Written by crfs-generator from the pool's config.\n[Unit]\n"
	for _, dir := range withParents(append(place.RealAll(paths), paths...)) {
		remote := slices.ContainsFunc(lines, func(e fstab.Entry) bool { return e.Target == dir && isRemote(e) })
		if name := mountUnit(dir); len(name) <= maxUnitName && dir != mountPoint && (mayAwaitNetwork || !remote) {
			text += "After=" + name + "\n"
		}
		network = network || remote
	}
	if network && mayAwaitNetwork {
		text += "Wants=network-online.target\nAfter=network-online.target\n"
	}
	return text, err
}

// withParents returns every directory at which a mount would hold one of the paths, but for the root.
func withParents(paths []string) (dirs []string) {
	for _, path := range paths {
		for ; filepath.IsAbs(path) && path != "/"; path = filepath.Dir(path) {
			dirs = append(dirs, path)
		}
	}
	slices.Sort(dirs)
	return slices.Compact(dirs)
}

func mountUnit(path string) string { return unit.UnitNamePathEscape(path) + ".mount" }

// isRemote goes by the types that systemd counts as network filesystems.
func isRemote(e fstab.Entry) bool {
	remote := []string{"afs", "ceph", "cifs", "davfs", "gfs", "gfs2", "glusterfs", "lustre", "ncp", "ncpfs", "nfs", "nfs4", "ocfs2", "pvfs2", "smb3", "smbfs", "sshfs"}
	return e.Has("_netdev") || slices.Contains(remote, strings.TrimPrefix(e.Type, "fuse."))
}

// needsAddress reports a listen that cannot be bound until an interface is up.
func needsAddress(listen string) bool {
	host, _, _ := net.SplitHostPort(listen) // the config has checked it, unless it is empty
	if addr, err := netip.ParseAddr(host); err == nil {
		return !addr.IsLoopback() && !addr.IsUnspecified()
	}
	return host != "" && host != "localhost"
}

func writeDropIn(out, unitName, text string) error {
	dir := filepath.Join(out, unitName+".d")
	if err := os.MkdirAll(dir, 0o755); err != nil {
		return fmt.Errorf("order %s: %w", unitName, err)
	}
	return os.WriteFile(filepath.Join(dir, "50-crfs.conf"), []byte(text), 0o644)
}

// UnderSystemd reports whether systemd has booted this host.
func UnderSystemd() bool {
	_, err := os.Lstat("/run/systemd/system")
	return err == nil
}
