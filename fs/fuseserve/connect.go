package fuseserve

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"strings"

	"bazil.org/fuse"
	"golang.org/x/sys/unix"
)

const (
	protocolMajor      = 7
	protocolMinor      = 33 // the later requests do not depend on it
	oldestMinor        = 23
	requestHeaderBytes = 40
	initReplyBytes     = 64

	// Reading ahead and writing back mapped pages share one limit in the kernel, so
	// under a low one reads would queue behind blocked writes. The threshold bounds both instead.
	maxBackground       = 1<<16 - 1
	congestionThreshold = 32
)

// features leaves out two. The writeback cache accepts data that the pool may
// then refuse. After asynchronous direct writes the kernel keeps stale pages.
const features = fuse.InitAsyncRead | fuse.InitBigWrites | fuse.InitParallelDirOps | fuse.InitCacheSymlinks |
	fuse.InitExportSupport | fuse.InitDoReaddirplus | fuse.InitReaddirplusAuto | fuse.InitAbortError |
	fuse.InitPosixACL | fuse.InitDontMask | fuse.InitSetxattrExt | fuse.InitMaxPages |
	fuse.InitHandleKillPrivV2 // without it the kernel asks for security.capability before every write

// fusermount mounts at dir, and returns the device that the requests come from, and any warning.
func fusermount(dir string, options []string) (device *os.File, warning string, err error) {
	pair, err := unix.Socketpair(unix.AF_UNIX, unix.SOCK_STREAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return nil, "", err
	}
	defer unix.Close(pair[0]) //nolint:errcheck // it is only read
	theirs := os.NewFile(uintptr(pair[1]), "fusermount3")
	cmd := exec.Command("fusermount3", "-o", strings.Join(options, ","), "--", dir)
	cmd.Env, cmd.ExtraFiles = append(os.Environ(), "_FUSE_COMMFD=3"), []*os.File{theirs}
	output, err := cmd.CombinedOutput()
	warning = strings.TrimSpace(string(output))
	if err := errors.Join(err, theirs.Close()); err != nil {
		return nil, "", fmt.Errorf("%q (%w)", warning, err)
	}
	device, err = receiveFile(pair[0])
	return device, warning, err
}

func receiveFile(socket int) (*os.File, error) {
	control := make([]byte, unix.CmsgSpace(4))
	_, n, _, _, err := unix.Recvmsg(socket, make([]byte, 1), control, unix.MSG_CMSG_CLOEXEC|unix.MSG_DONTWAIT)
	if err != nil {
		return nil, fmt.Errorf("fusermount3 sent no descriptor: %w", err)
	}
	if messages, err := unix.ParseSocketControlMessage(control[:n]); err == nil && len(messages) == 1 {
		if fds, err := unix.ParseUnixRights(&messages[0]); err == nil && len(fds) == 1 {
			return os.NewFile(uintptr(fds[0]), "/dev/fuse"), nil
		}
	}
	return nil, errors.New("fusermount3 sent no descriptor")
}

// handshake answers the kernel's first request, INIT.
func handshake(device *os.File) (*fuse.Conn, error) {
	request := make([]byte, 2*ioSize) // the kernel refuses a buffer that a write would not fit
	n, err := device.Read(request)
	if err != nil {
		return nil, err
	}
	in := fields(request[:n])
	_, opcode, id := in.take32(), in.take32(), in.take64()
	in.skip(requestHeaderBytes - 16)
	major, minor, _, offered := in.take32(), in.take32(), in.take32(), fuse.InitFlags(in.take32())
	if opcode != opInit || major != protocolMajor || minor < oldestMinor {
		return nil, fmt.Errorf("the kernel speaks FUSE %d.%d, and %d.%d is needed", major, minor, protocolMajor, oldestMinor)
	}
	minor = min(minor, protocolMinor)
	out := append32(nil, protocolMajor, minor, readAheadKiB<<10, uint32(offered&features))
	out = append32(native.AppendUint16(native.AppendUint16(out, maxBackground), congestionThreshold), maxWrite, 0)
	out = native.AppendUint16(out, uint16(maxWrite/os.Getpagesize()))
	if err := send(int(device.Fd()), fuse.RequestID(id), 0, append(out, make([]byte, initReplyBytes-len(out))...)); err != nil {
		return nil, err
	}
	return connOf(device, minor, offered&features), nil
}
