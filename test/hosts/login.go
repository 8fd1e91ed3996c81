package hosts

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
	"time"
)

func (n *Net) path(name string) string { return filepath.Join(n.dir, name) }

func (n *Net) makeKeys() error {
	// sshd wants its empty directory, which a host that has never run it lacks.
	err := errors.Join(os.MkdirAll(n.dir, 0o755), os.MkdirAll("/run/sshd", 0o755))
	for _, name := range []string{"host_key", "key"} {
		err = errors.Join(err, run("", "ssh-keygen", "-q", "-t", "ed25519", "-N", "", "-f", n.path(name)))
	}
	return err
}

// KnownHosts returns the path of the file that makes the hosts' key known.
func (n *Net) KnownHosts() string { return n.path("known_hosts") }

// writeClientConfig picks the ciphers that take the least of the processor.
func (n *Net) writeClientConfig() error {
	var text string
	for _, h := range n.Hosts {
		text += fmt.Sprintf("Host %s\n  HostName %s\n", h.Name, h.Address)
	}
	text += fmt.Sprintf("Host *\n  IdentityFile %s\n  IdentitiesOnly yes\n  IdentityAgent none\n  UserKnownHostsFile %s\n  GlobalKnownHostsFile /dev/null\n"+
		"  UpdateHostKeys no\n  KexAlgorithms curve25519-sha256\n  Ciphers aes128-gcm@openssh.com\n", n.path("key"), n.KnownHosts())
	key, err := os.ReadFile(n.path("host_key.pub"))
	return errors.Join(err, os.WriteFile(n.KnownHosts(), append([]byte(subnet+"* "), key...), 0o600), os.WriteFile(n.path("ssh_config"), []byte(text), 0o600))
}

func (h *Host) install(program string) error {
	bin := filepath.Join(h.Dir, "bin")
	config := fmt.Sprintf("ListenAddress %s\nHostKey %s\nAuthorizedKeysFile %s/authorized_keys\nStrictModes no\nPidFile none\nUsePAM yes\n"+
		"PasswordAuthentication no\nKbdInteractiveAuthentication no\nSetEnv PATH=%s LIBMOUNT_FSTAB=%[3]s/fstab HOME=%[3]s\n",
		h.Address, h.net.path("host_key"), h.Dir, bin)
	return errors.Join(os.MkdirAll(bin, 0o755), os.Symlink(program, filepath.Join(bin, "crfs")), h.Force(""),
		os.WriteFile(filepath.Join(h.Dir, "sshd_config"), []byte(config), 0o600))
}

// Force has every later login run this command, or with "" the one that it asks for.
func (h *Host) Force(command string) error {
	key, err := os.ReadFile(h.net.path("key.pub"))
	if command != "" {
		key = append([]byte("restrict,command="+strconv.Quote(command)+" "), key...)
	}
	return errors.Join(err, os.WriteFile(filepath.Join(h.Dir, "authorized_keys"), key, 0o600))
}

// Boot starts the host's sshd, and returns once that listens.
func (h *Host) Boot() (err error) {
	const script = `"$0" -D -f "$1/sshd_config" -E "$1/sshd.log" & read -r _; kill $!`
	if h.server, err = start(h.Command("sh", "-c", script, sshd, h.Dir)); err != nil {
		return err
	}
	for deadline := time.Now().Add(time.Minute); time.Now().Before(deadline); time.Sleep(5 * time.Millisecond) {
		sockets, err := os.ReadFile(fmt.Sprintf("/proc/%d/net/tcp", h.holder.Process.Pid))
		if err != nil || strings.Contains(string(sockets), ":0016 00000000:0000 0A") {
			return err
		}
	}
	log, err := os.ReadFile(filepath.Join(h.Dir, "sshd.log"))
	return errors.Join(fmt.Errorf("the sshd of %s does not listen: %s", h.Name, log), err)
}

// Processes returns the ids of those that run on the host: sshd, its logins, and what Command has started.
func (h *Host) Processes() (pids []int, err error) {
	own, err := os.Readlink(h.holder.namespace())
	if err != nil {
		return nil, err
	}
	entries, err := os.ReadDir("/proc")
	for _, entry := range entries {
		pid, _ := strconv.Atoi(entry.Name())                        // 0 for what is no process
		link, _ := os.Readlink(fmt.Sprintf("/proc/%d/ns/net", pid)) // it may have ended
		if link == own && pid != h.holder.Process.Pid {
			pids = append(pids, pid)
		}
	}
	return pids, err
}

func (h *Host) signal(sig syscall.Signal) (count int, err error) {
	pids, err := h.Processes()
	for _, pid := range pids {
		_ = syscall.Kill(pid, sig) // it may have ended
	}
	return len(pids), err
}

// Freeze stops the host's programs where they are. Its kernel still takes what is sent to them.
func (h *Host) Freeze() error {
	_, err := h.signal(syscall.SIGSTOP)
	return err
}

// Thaw undoes Freeze.
func (h *Host) Thaw() error {
	_, err := h.signal(syscall.SIGCONT)
	return err
}

// PowerOff kills the host's programs. The others hear of that at once, unless Cut comes first.
func (h *Host) PowerOff() error {
	for deadline := time.Now().Add(time.Minute); time.Now().Before(deadline); time.Sleep(5 * time.Millisecond) {
		if count, err := h.signal(syscall.SIGKILL); err != nil || count == 0 {
			h.server.stop()
			h.server = nil
			return err
		}
	}
	return fmt.Errorf("a program on %s does not end", h.Name)
}
