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
	"sync/atomic"
	"time"
)

// A Reading is what one check found. A History turns it into a verdict.
type Reading struct {
	obstacle obstacle
	why      string // for the owner, if there was an obstacle

	faults      []string         // what the disk itself says is wrong now
	cleared     []string         // the faults that it has not got, unless they are among those
	counts      map[string]int64 // of defects, as far as the answer gives them
	temperature int

	said *said // what it was parsed from, if anything
}

// An obstacle is what kept a check from learning anything.
type obstacle int

const (
	none obstacle = iota
	asleep
	noPowerMode
	unknownBridge
	failure
)

func failed(format string, args ...any) Reading {
	return Reading{obstacle: failure, why: fmt.Sprintf(format, args...)}
}

// A Disk is one to check.
type Disk struct {
	Device string // such as /dev/sda1, as the mount table names it; empty if there is none
	Type   string // for smartctl's -d; empty to find it out
	InUse  bool   // it has just been read or written, so a question cannot wake it
}

// trustedStandbys is how often in a row a disk in use may claim to be in standby.
// Some bridges claim it always.
const trustedStandbys = 2

// Checker runs smartctl. Its zero value is ready, and it is safe for concurrent use.
type Checker struct {
	Program string        // empty for the installed smartctl
	Timeout time.Duration // 0 for 20 s

	sysfs   string   // empty for /sys
	devices sync.Map // by path, each a *deviceState
}

// A deviceState is what checks have learned of the way to a disk. The check that sets busy owns it.
type deviceState struct {
	busy     atomic.Bool
	standbys int // claimed in a row while in use
}

// Check returns within the timeout even if smartctl cannot be killed. Every failure to find out is in the Reading.
func (c *Checker) Check(ctx context.Context, disk Disk) Reading {
	if disk.Device == "" {
		return failed("it is not on one disk device, so it has no SMART")
	}
	if !strings.HasPrefix(disk.Device, "/dev/") {
		return failed("%q is not a disk device", disk.Device)
	}
	program, err := c.program()
	if err != nil {
		return failed("smartctl is not installed")
	}
	known, _ := c.devices.LoadOrStore(disk.Device, new(deviceState))
	state := known.(*deviceState)
	if !state.busy.CompareAndSwap(false, true) {
		return failed("an earlier smartctl on %q has not ended", disk.Device)
	}
	ctx, cancel := context.WithTimeout(ctx, c.timeout())
	defer cancel()

	done := make(chan Reading, 1)
	go func() {
		r := c.ask(ctx, program, disk, state)
		state.busy.Store(false)
		done <- r
	}()
	select {
	case r := <-done:
		return r
	case <-ctx.Done():
		return failed(noAnswer)
	}
}

// ask runs smartctl again where the first answer shows a way past a USB bridge.
func (c *Checker) ask(ctx context.Context, program string, disk Disk, state *deviceState) Reading {
	dir, device := c.wholeDisk(disk.Device)
	if vendor, _ := os.ReadFile(filepath.Join(dir, "device/vendor")); disk.Type == "" && dir != "" && string(bytes.TrimSpace(vendor)) == "ATA" {
		disk.Type = "sat" // smartctl's manual warns that detecting the type can itself spin a disk up
	}
	query := func(unlessAsleep bool) Reading {
		args := []string{"--json", "-H", "-A", "-l", "error"}
		if unlessAsleep {
			args = append(args, "-n", fmt.Sprintf("standby,%d,%d", exitAsleep, exitNoPowerMode))
		}
		if disk.Type != "" {
			args = append(args, "-d", disk.Type)
		}
		return run(ctx, program, append(args, device))
	}
	r := query(true)
	unknown := r
	if r.obstacle == unknownBridge {
		disk.Type = "sat" // which nearly all bridges speak
		r = query(true)
	}
	if r.obstacle != asleep {
		state.standbys = 0
	} else if disk.InUse {
		state.standbys++
	}
	if disk.InUse && (r.obstacle == noPowerMode || state.standbys > trustedStandbys) {
		r = query(false)
	}
	if unknown.obstacle == unknownBridge && r.obstacle == failure {
		return unknown
	}
	return r
}

// Traffic returns the sectors that the kernel has read from a device's disk and written to it, or 0 if it does not say.
func (c *Checker) Traffic(device string) (sectors int64) {
	dir, _ := c.wholeDisk(device)
	if device == "" || dir == "" {
		return 0
	}
	stat, _ := os.ReadFile(filepath.Join(dir, "stat"))
	var skip, read, written int64
	if _, err := fmt.Sscan(string(stat), &skip, &skip, &read, &skip, &skip, &skip, &written); err != nil {
		return 0
	}
	return read + written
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

// wholeDisk goes from a partition, or a mapped device with one device under it (LUKS), to its disk.
// It returns the disk's directory in sysfs, if it has one, and reads only what the kernel has cached.
func (c *Checker) wholeDisk(device string) (dir, path string) {
	if target, err := filepath.EvalSymlinks(device); err == nil {
		device = target
	}
	sysfs := c.sysfs
	if sysfs == "" {
		sysfs = "/sys"
	}
	dir, err := filepath.EvalSymlinks(filepath.Join(sysfs, "class/block", filepath.Base(device)))
	if err != nil {
		return "", device
	}
	for below := lowerDevice(dir); below != ""; below = lowerDevice(dir) {
		dir = below
	}
	return dir, "/dev/" + filepath.Base(dir)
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

func run(ctx context.Context, program string, args []string) Reading {
	var output bounded
	cmd := exec.CommandContext(ctx, program, args...)
	cmd.Stdout = &output
	cmd.WaitDelay = time.Second
	err := cmd.Run()
	if ctx.Err() != nil {
		return failed(noAnswer)
	}
	if exit, ok := errors.AsType[*exec.ExitError](err); err != nil && (!ok || !exit.Exited()) {
		return failed("smartctl: %v", err)
	}
	r := parse(cmd.ProcessState.ExitCode(), output)
	r.said = &said{cmd.ProcessState.ExitCode(), string(output)}
	return r
}

// bounded keeps the first MiB written to it; a real answer is a few KiB.
type bounded []byte

func (b *bounded) Write(p []byte) (int, error) {
	const limit = 1 << 20
	*b = append(*b, p[:min(len(p), limit-len(*b))]...)
	return len(p), nil
}
