// Package hosts makes several hosts on one machine: network namespaces on a private bridge, each with its own sshd. It needs root.
//
// The hosts share this machine's files and mounts. Host 0 is the one that mounts: crfs itself runs where the test does,
// and only its ssh enters that namespace. No namespace has a name or a mount, so all of them go with the test's process.
package hosts

import (
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
)

const sshd = "/usr/sbin/sshd"

// Available says why hosts cannot be made here, or returns nil.
func Available() error {
	if os.Geteuid() != 0 {
		return errors.New("hosts need root")
	}
	for _, tool := range []string{sshd, "ssh", "ssh-keygen", "ip", "tc", "nsenter"} {
		if _, err := exec.LookPath(tool); err != nil {
			return fmt.Errorf("hosts need %s; `make test` installs it", tool)
		}
	}
	return nil
}

// A Net is hosts 0 to n, and the switch between them. Its methods are for one goroutine at a time.
type Net struct {
	Hosts []*Host

	dir string
	hub *child // holds the switch's namespace
}

// A Host is one machine. All but the first run sshd, and let root in.
type Host struct {
	Name    string // h0, h1 and so on, which ssh knows it by
	Address string // by which the other hosts reach it
	Dir     string // for its own files. Its logins have Dir/bin first in their PATH, and take Dir/fstab for /etc/fstab

	net    *Net
	holder *child
	server *child // nil while it is off
}

// A child runs until its standard input is closed, as it is when this process ends in whatever way.
type child struct {
	*exec.Cmd
	lifeline io.Closer
}

func start(cmd *exec.Cmd) (*child, error) {
	lifeline, err := cmd.StdinPipe()
	if err == nil {
		err = cmd.Start()
	}
	if err != nil {
		return nil, err
	}
	return &child{cmd, lifeline}, nil
}

func (c *child) stop() {
	if c != nil {
		_ = c.lifeline.Close() // nothing was written
		_ = c.Wait()           // it may have been killed
	}
}

func newNamespace() (*child, error) {
	cmd := exec.Command("cat")
	cmd.SysProcAttr = &syscall.SysProcAttr{Cloneflags: syscall.CLONE_NEWNET}
	return start(cmd)
}

func (c *child) namespace() string { return fmt.Sprintf("/proc/%d/ns/net", c.Process.Pid) }

func (c *child) enter(line ...string) []string {
	return append([]string{"nsenter", "--net=" + c.namespace()}, line...)
}

// batch has ip or tc carry out commands in the child's namespace.
func (c *child) batch(tool string, commands ...string) error {
	return run(strings.Join(commands, "\n")+"\n", c.enter(tool, "-batch", "-")...)
}

func run(input string, line ...string) error {
	cmd := exec.Command(line[0], line[1:]...)
	cmd.Stdin = strings.NewReader(input)
	if out, err := cmd.CombinedOutput(); err != nil {
		return fmt.Errorf("%s: %w: %s%s", cmd, err, input, out)
	}
	return nil
}

// Create makes host 0 and n more, on which program is crfs. Their files lie in dir, whose path must need no quotes.
func Create(dir string, n int, program string) (_ *Net, err error) {
	net := &Net{dir: dir}
	defer func() {
		if err != nil {
			err = errors.Join(err, net.Destroy())
		}
	}()
	if err := net.makeKeys(); err != nil {
		return nil, err
	}
	if net.hub, err = newNamespace(); err != nil {
		return nil, err
	}
	if err := net.hub.batch("ip", "link add switch up type bridge"); err != nil {
		return nil, err
	}
	for i := range n + 1 {
		if err := net.add(i, program); err != nil {
			return nil, err
		}
	}
	return net, net.writeClientConfig()
}

func (n *Net) add(number int, program string) (err error) {
	name := fmt.Sprint("h", number)
	h := &Host{Name: name, Address: fmt.Sprint(subnet, 100+number), Dir: filepath.Join(n.dir, name), net: n}
	if h.holder, err = newNamespace(); err != nil {
		return err
	}
	n.Hosts = append(n.Hosts, h)
	if err := h.wire(); err != nil || number == 0 {
		return err
	}
	if err := h.install(program); err != nil {
		return err
	}
	return h.Boot()
}

// Location returns the DISK for a path on the host.
func (h *Host) Location(path string) string { return "ssh://" + h.Name + path }

// Command returns a command that runs on the host's network.
func (h *Host) Command(line ...string) *exec.Cmd {
	line = h.holder.enter(line...)
	return exec.Command(line[0], line[1:]...)
}

// SSH returns the value of CRFS_SSH with which crfs reaches the others from this host.
func (h *Host) SSH() string {
	return strings.Join(h.holder.enter("ssh", "-F", h.net.path("ssh_config")), " ")
}

// Destroy ends every process on the hosts, and with that their network.
func (n *Net) Destroy() (err error) {
	for _, h := range slices.Backward(n.Hosts) {
		err = errors.Join(err, h.PowerOff())
		h.holder.stop()
	}
	n.hub.stop()
	return err
}
