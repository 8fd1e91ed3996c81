package fuse_test

import (
	"bytes"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"sync"
	"syscall"

	"golang.org/x/sys/unix"
)

// featuresVariable gives features, such as "encrypt,compress", to every pool that the suite makes with init.
const featuresVariable = "CRFS_FEATURES"

// featureSets are each feature alone, and both.
var featureSets = []string{"encrypt", "compress", "encrypt,compress"}

func suiteHas(feature string) bool { return strings.Contains(os.Getenv(featuresVariable), feature) }

// checkFeatures keeps a misspelt feature from passing as a run with it.
func checkFeatures() error {
	if features := os.Getenv(featuresVariable); features != "" && !slices.Contains(featureSets, features) {
		return fmt.Errorf("%s is %q, and must be one of %q", featuresVariable, features, featureSets)
	}
	return nil
}

// featureFlags returns the flags of init for a set of features, and writes the pool's key file if they need one.
func (p *pool) featureFlags(features string) (flags []string) {
	p.t.Helper()
	if strings.Contains(features, "encrypt") {
		flags = append(flags, "--encrypt", "--key-file", p.newKeyFile("key", 1))
	}
	if strings.Contains(features, "compress") {
		flags = append(flags, "--compress")
	}
	return flags
}

// suiteFlags returns what the suite's features add to a command, unless the test chooses its own.
func (p *pool) suiteFlags(command string) []string {
	switch {
	case p.ownFeatures:
	case command == "init":
		return p.featureFlags(os.Getenv(featuresVariable))
	case command == "import" && suiteHas("encrypt"):
		return []string{"--key-file", p.newKeyFile("key", 1)}
	}
	return nil
}

// initWith is init with exactly these features.
func (p *pool) initWith(features string, flags ...string) *pool {
	p.t.Helper()
	p.ownFeatures = true
	return p.init(append(p.featureFlags(features), flags...)...)
}

func (p *pool) newKeyFile(name string, seed uint64) string {
	p.t.Helper()
	path := filepath.Join(p.dir, name)
	check(p.t, os.WriteFile(path, randomBytes(seed, 64), 0o600))
	return path
}

func (p *pool) command(command string, args ...string) *exec.Cmd {
	cmd := exec.Command(crfsBinary, slices.Concat(strings.Fields(command), []string{"-c", p.config}, args)...)
	cmd.Env = append(os.Environ(), p.env...)
	return cmd
}

// piped is run with lines on standard input.
func (p *pool) piped(input, command string, args ...string) result {
	p.t.Helper()
	var stdout, stderr bytes.Buffer
	cmd := p.command(command, args...)
	cmd.Stdin, cmd.Stdout, cmd.Stderr = strings.NewReader(input), &stdout, &stderr
	if err := cmd.Run(); cmd.ProcessState == nil {
		p.t.Fatal(err)
	}
	return result{p.t, cmd.String(), cmd.ProcessState.ExitCode(), stdout.String(), stderr.String()}
}

var prompt = regexp.MustCompile(`assphrase: |again: |\[y/N\] `)

// typed runs cmd at a terminal, and types each answer once a prompt is there. The result holds
// all that the terminal showed. The terminal must echo again afterwards.
func (p *pool) typed(cmd *exec.Cmd, answers ...string) result {
	p.t.Helper()
	screen, terminal := p.openTerminal()
	cmd.Stdin, cmd.Stdout, cmd.Stderr = terminal, terminal, terminal
	cmd.SysProcAttr = &syscall.SysProcAttr{Setsid: true, Setctty: true}
	check(p.t, cmd.Start())
	var mu sync.Mutex
	var shown []byte
	go func() {
		for buf, err := make([]byte, kib), error(nil); err == nil; {
			var n int
			n, err = screen.Read(buf)
			mu.Lock()
			shown = append(shown, buf[:n]...)
			mu.Unlock()
		}
	}()
	text := func() string {
		mu.Lock()
		defer mu.Unlock()
		return string(shown)
	}
	for i, answer := range answers {
		waitFor(p.t, "a prompt", func() bool { return len(prompt.FindAllString(text(), -1)) > i })
		_, err := screen.WriteString(answer)
		check(p.t, err)
	}
	_ = cmd.Wait() // ProcessState has the outcome
	const end = "<the end>"
	_, err := terminal.WriteString(end)
	check(p.t, err)
	waitFor(p.t, "the terminal's last output", func() bool { return strings.Contains(text(), end) })
	if modes, err := unix.IoctlGetTermios(int(terminal.Fd()), unix.TCGETS); err != nil || modes.Lflag&unix.ECHO == 0 {
		p.t.Errorf("%s leaves the echo off (%v)", cmd, err)
	}
	return result{p.t, cmd.String(), cmd.ProcessState.ExitCode(), text(), ""}
}

func (p *pool) openTerminal() (screen, terminal *os.File) {
	p.t.Helper()
	screen, err := os.OpenFile("/dev/ptmx", os.O_RDWR|unix.O_NOCTTY, 0)
	check(p.t, err)
	check(p.t, unix.IoctlSetPointerInt(int(screen.Fd()), unix.TIOCSPTLCK, 0))
	number, err := unix.IoctlGetInt(int(screen.Fd()), unix.TIOCGPTN)
	check(p.t, err)
	terminal, err = os.OpenFile(fmt.Sprint("/dev/pts/", number), os.O_RDWR|unix.O_NOCTTY, 0)
	check(p.t, err)
	p.teardown = append(p.teardown, screen.Close, terminal.Close)
	return screen, terminal
}

// textBytes returns data that compresses to about a quarter, and is the same for the same seed.
func textBytes(seed uint64, size int) []byte {
	var text bytes.Buffer
	for _, b := range randomBytes(seed, size/8+1) {
		fmt.Fprintf(&text, "word%03d ", b)
	}
	return text.Bytes()[:size]
}
