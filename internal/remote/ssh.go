package remote

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"slices"
	"strconv"
	"strings"
	"sync"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"crfs/internal/disk"
	"crfs/internal/location"
	"crfs/internal/quote"
)

// sshOptions follow the owner's own, which therefore win, and come before those of the config files.
var sshOptions = []string{
	"BatchMode=yes", // a daemon cannot answer a question, and must not accept an unknown key
	"RequestTTY=no", "RemoteCommand=none", "PermitLocalCommand=no",
	"ForwardAgent=no", "ForwardX11=no", "ClearAllForwardings=yes", // the other host is not trusted
	"ControlPath=none",                            // a shared connection would outlive its link, and hold up every new login
	"ConnectTimeout=30", "ServerAliveInterval=60", // only so that an ssh whose crfs has ended does too
}

// sshLine has the far shell read the same two words whatever the location. Paths travel inside the protocol.
func sshLine(command []string, o location.Origin) []string {
	line := slices.Clone(command)
	for _, option := range sshOptions {
		line = append(line, "-o", option)
	}
	return slices.Concat(line, target(o), []string{"--", o.Name, "crfs", "serve"})
}

func target(o location.Origin) (args []string) {
	if o.User != "" {
		args = append(args, "-l", o.User)
	}
	if o.Port != 0 {
		args = append(args, "-p", strconv.Itoa(o.Port))
	}
	return args
}

// SSH returns the Dial that runs command, which is a program like ssh and its options. If that is empty, it runs ssh.
func SSH(command []string) Dial {
	if len(command) == 0 {
		command = []string{"ssh"}
	}
	return func(o location.Origin) (Pipe, error) {
		p, err := start(sshLine(command, o))
		if disk.Shortage(err) {
			return nil, fmt.Errorf("run %s: %w", command[0], disk.ErrShortage)
		} else if err != nil {
			return nil, &LinkError{fmt.Sprintf("cannot run %s to reach %s (%v); install OpenSSH's client, or correct ssh_command or CRFS_SSH", quote.Word(command[0]), o.Host(), err), true}
		}
		p.explain = func(status int, said string) *LinkError { return explainSSH(command, o, status, said) }
		return p, nil
	}
}

// Start runs a program whose standard input and output are a server's.
func Start(line ...string) (Pipe, error) {
	p, err := start(line)
	if err != nil {
		return nil, &LinkError{Text: err.Error(), Refused: true}
	}
	return p, nil
}

func explainSSH(command []string, o location.Origin, status int, said string) *LinkError {
	host, login := o.Host(), quote.Line(slices.Concat(command, target(o), []string{o.Name})...)
	has := func(phrase string) bool { return strings.Contains(said, phrase) }
	refused := func(format string, args ...any) *LinkError { return &LinkError{fmt.Sprintf(format, args...), true} }
	lines := strings.Split(strings.TrimSpace(said), "\n")
	last := Printable(strings.TrimSpace(lines[len(lines)-1]))
	switch {
	case has("HOST IDENTIFICATION HAS CHANGED"):
		return refused("the host key of %s has changed; if you know why, replace it in known_hosts. For details, run: %s", host, login)
	case has("Host key verification failed"):
		return refused("the host key of %s is not known; to check and accept it, log in once as the user who runs crfs: %s", host, login)
	case status == 255 && (has("Permission denied (") || has("Too many authentication failures")):
		return refused("%s refuses the login (%s); crfs needs a key that works without a question. Try: %s", host, last, login)
	case status == 127:
		return refused("crfs is not installed on %s, or not in the PATH of a login there (%s); install it in /usr/local/bin or /usr/bin", host, last)
	case has("only crfs mount --daemon runs this command") || has(`unknown command "serve"`):
		return refused("%s has an older version of crfs, which cannot serve members; install the same version on both hosts", host)
	case status == 255 && last != "":
		return &LinkError{Text: fmt.Sprintf("cannot reach %s: %s", host, last)}
	case last != "":
		return &LinkError{Text: fmt.Sprintf("crfs serve has ended on %s: %s", host, last)}
	}
	return nil
}

// A process is a Pipe through a program.
type process struct {
	cmd     *exec.Cmd
	in, out *os.File
	said    tail
	exited  chan struct{}
	explain func(status int, said string) *LinkError // may be nil
}

func start(line []string) (*process, error) {
	program, err := exec.LookPath(line[0])
	if err != nil && os.Getenv("PATH") == "" && !strings.Contains(line[0], "/") { // as mount(8) starts crfs
		program, err = exec.LookPath("/usr/bin/" + line[0])
	}
	if err != nil {
		return nil, errors.Unwrap(err) // without the name again
	}
	theirIn, in, err := os.Pipe()
	if err != nil {
		return nil, err
	}
	defer theirIn.Close() //nolint:errcheck // nothing was written here
	out, theirOut, err := os.Pipe()
	if err != nil {
		return nil, errors.Join(err, in.Close())
	}
	defer theirOut.Close() //nolint:errcheck // likewise
	WidenPipes(theirIn, theirOut)
	p := &process{in: in, out: out, exited: make(chan struct{})}
	// In a session of its own it is spared a Ctrl-C, after which the last commit has yet to go through it.
	p.cmd = &exec.Cmd{Path: program, Args: line, Stdin: theirIn, Stdout: theirOut, Stderr: &p.said, WaitDelay: time.Second, SysProcAttr: &syscall.SysProcAttr{Setsid: true}}
	if err := p.cmd.Start(); err != nil {
		return nil, errors.Join(err, in.Close(), out.Close())
	}
	go func() {
		_ = p.cmd.Wait() // diagnose looks at the status
		close(p.exited)
	}()
	return p, nil
}

// WidenPipes saves about a quarter of the processor's time for bulk data. It leaves alone what is no pipe, or may not grow.
func WidenPipes(files ...*os.File) {
	for _, f := range files {
		_, _ = unix.FcntlInt(f.Fd(), unix.F_SETPIPE_SZ, 1<<20)
	}
}

func (p *process) Read(buf []byte) (int, error)  { return p.out.Read(buf) }
func (p *process) Write(buf []byte) (int, error) { return p.in.Write(buf) }

func (p *process) awaitExit() bool {
	select {
	case <-p.exited:
		return true
	case <-time.After(2 * time.Second):
		return false
	}
}

// Close gives the server a moment to end by itself, and then kills the program with any proxy that it has started.
func (p *process) Close() error {
	err := errors.Join(p.in.Close(), p.out.Close())
	if !p.awaitExit() {
		err = errors.Join(err, syscall.Kill(-p.cmd.Process.Pid, syscall.SIGKILL))
	}
	return err
}

func (p *process) diagnose() *LinkError {
	if p.explain == nil || !p.awaitExit() {
		return nil
	}
	return p.explain(p.cmd.ProcessState.ExitCode(), p.said.String())
}

// A tail keeps the last few KiB that were written to it.
type tail struct {
	mu   sync.Mutex
	text []byte
}

func (t *tail) Write(text []byte) (int, error) {
	const most = 8 << 10
	t.mu.Lock()
	defer t.mu.Unlock()
	t.text = append(t.text, text...)
	t.text = slices.Delete(t.text, 0, max(0, len(t.text)-most))
	return len(text), nil
}

func (t *tail) String() string {
	t.mu.Lock()
	defer t.mu.Unlock()
	return string(t.text)
}
