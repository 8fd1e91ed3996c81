// Package smart asks smartctl about a disk's health without waking the disk.
package smart

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"time"
)

// Verdict is a disk's health in one word.
type Verdict string

// The verdicts. Unknown and Asleep say nothing new: a caller should keep an earlier Failing.
const (
	Unknown Verdict = "unknown"
	Asleep  Verdict = "asleep"
	Good    Verdict = "good"
	Failing Verdict = "failing"
)

// Report is what one check found.
type Report struct {
	Verdict     Verdict
	Reasons     []string // why the verdict is Failing or Unknown
	Temperature int      // in °C; 0 when not given
}

func unknown(format string, args ...any) Report {
	return Report{Verdict: Unknown, Reasons: []string{fmt.Sprintf(format, args...)}}
}

// Checker runs smartctl. Its zero value is ready, and it is safe for concurrent use.
type Checker struct {
	Program string        // empty for the installed smartctl
	Timeout time.Duration // 0 for 20 s

	sysfs   string   // empty for /sys
	running sync.Map // the devices whose smartctl has not ended
}

// Check reports on a device such as /dev/sda1, as the mount table names it. It returns within the timeout
// even if smartctl cannot be killed. Every failure to find out is an Unknown with its reason.
func (c *Checker) Check(ctx context.Context, device string) Report {
	if !strings.HasPrefix(device, "/dev/") {
		return unknown("%q is not a disk device", device)
	}
	program, err := c.program()
	if err != nil {
		return unknown("smartctl is not installed")
	}
	if _, busy := c.running.LoadOrStore(device, true); busy {
		return unknown("an earlier smartctl on %q has not ended", device)
	}
	ctx, cancel := context.WithTimeout(ctx, c.timeout())
	defer cancel()

	done := make(chan Report, 1)
	go func() {
		report := run(ctx, program, c.arguments(device))
		c.running.Delete(device)
		done <- report
	}()
	select {
	case report := <-done:
		return report
	case <-ctx.Done():
		return unknown(noAnswer)
	}
}

const noAnswer = "smartctl did not answer in time"

func (c *Checker) timeout() time.Duration {
	if c.Timeout > 0 {
		return c.Timeout
	}
	return 20 * time.Second
}

// program also looks in /usr/sbin, because mount(8) starts crfs with no PATH.
func (c *Checker) program() (string, error) {
	if c.Program != "" {
		return exec.LookPath(c.Program)
	}
	if path, err := exec.LookPath("smartctl"); err == nil {
		return path, nil
	}
	return exec.LookPath("/usr/sbin/smartctl")
}

func (c *Checker) arguments(device string) []string {
	args := []string{"--json", "-H", "-A", "-n", fmt.Sprintf("standby,%d,%d", exitAsleep, exitNoPowerMode)}
	device, isATA := c.wholeDisk(device)
	if isATA {
		// smartctl's manual warns that detecting the type can itself spin a disk up.
		args = append(args, "-d", "sat")
	}
	return append(args, device)
}

// wholeDisk goes from a partition, or a mapped device with one device under it (LUKS), to its disk.
// It reads only what the kernel has cached.
func (c *Checker) wholeDisk(device string) (path string, isATA bool) {
	if target, err := filepath.EvalSymlinks(device); err == nil {
		device = target
	}
	sysfs := c.sysfs
	if sysfs == "" {
		sysfs = "/sys"
	}
	dir, err := filepath.EvalSymlinks(filepath.Join(sysfs, "class/block", filepath.Base(device)))
	if err != nil {
		return device, false
	}
	for below := lowerDevice(dir); below != ""; below = lowerDevice(dir) {
		dir = below
	}
	vendor, err := os.ReadFile(filepath.Join(dir, "device/vendor"))
	return "/dev/" + filepath.Base(dir), err == nil && string(bytes.TrimSpace(vendor)) == "ATA"
}

// lowerDevice returns the sysfs directory of the one device that dir is carved from, or "".
func lowerDevice(dir string) string {
	if _, err := os.Stat(filepath.Join(dir, "partition")); err == nil {
		return filepath.Dir(dir)
	}
	below, err := os.ReadDir(filepath.Join(dir, "slaves"))
	if err != nil || len(below) != 1 {
		return ""
	}
	target, err := filepath.EvalSymlinks(filepath.Join(dir, "slaves", below[0].Name()))
	if err != nil {
		return ""
	}
	return target
}

func run(ctx context.Context, program string, args []string) Report {
	var output bounded
	cmd := exec.CommandContext(ctx, program, args...)
	cmd.Stdout = &output
	cmd.WaitDelay = time.Second
	err := cmd.Run()
	if ctx.Err() != nil {
		return unknown(noAnswer)
	}
	if exit, ok := errors.AsType[*exec.ExitError](err); err != nil && (!ok || !exit.Exited()) {
		return unknown("smartctl: %v", err)
	}
	return judge(cmd.ProcessState.ExitCode(), output)
}

// bounded keeps the first MiB written to it; a real answer is a few KiB.
type bounded []byte

func (b *bounded) Write(p []byte) (int, error) {
	const limit = 1 << 20
	*b = append(*b, p[:min(len(p), limit-len(*b))]...)
	return len(p), nil
}
