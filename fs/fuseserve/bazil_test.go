package fuseserve

import (
	"errors"
	"os"
	"testing"

	"bazil.org/fuse"
	"golang.org/x/sys/unix"
)

// A socket plays the kernel, so that a change of bazil's private fields fails here, with no mount.
func TestBazilStillHasItsPrivateFields(t *testing.T) {
	pair, err := unix.Socketpair(unix.AF_UNIX, unix.SOCK_SEQPACKET, 0)
	if err != nil {
		t.Fatal(err)
	}
	conn := connOf(os.NewFile(uintptr(pair[0]), "device"), protocolMinor, features)
	if conn.Features() != features || conn.Protocol().Minor != protocolMinor {
		t.Errorf("the connection has %v and %v", conn.Protocol(), conn.Features())
	}
	const body = "the body"
	request := append64(append32(nil, uint32(requestHeaderBytes+len(body)), opSeek), 7, 1, 0, 0)
	if _, err := unix.Write(pair[1], append(request, body...)); err != nil {
		t.Fatal(err)
	}
	req, err := conn.ReadRequest()
	if newer, ok := req.(*fuse.UnrecognizedRequest); !ok || newer.Opcode != opSeek || string(bodyOf(newer)) != body {
		t.Fatalf("the request came as %v, %v", req, err)
	}
	recycle(req)
	if _, _, err := unix.Recvfrom(pair[1], make([]byte, 100), unix.MSG_DONTWAIT); !errors.Is(err, unix.EAGAIN) {
		t.Errorf("recycling a request has answered it: %v", err)
	}
	if err := errors.Join(conn.Close(), unix.Close(pair[1])); err != nil {
		t.Error(err)
	}
}
