package fuseserve

import (
	"os"
	"reflect"
	"unsafe"

	"bazil.org/fuse"
)

// This file holds all use of bazil's private names. bazil decodes the requests
// that it knows, but can neither ask the kernel for the newer ones nor show their bodies.

// bufSize is that of the buffers that bazil reads requests into. Its own fits a write of 128 KiB.
//
//go:linkname bufSize bazil.org/fuse.bufSize
var bufSize int

func init() { bufSize = os.Getpagesize() + maxWrite }

// connOf returns a connection on a device whose INIT has been answered.
func connOf(device *os.File, minor uint32, features fuse.InitFlags) *fuse.Conn {
	conn := new(fuse.Conn)
	for name, value := range map[string]any{"dev": device, "proto": fuse.Protocol{Major: protocolMajor, Minor: minor}, "flags": features} {
		field := reflect.ValueOf(conn).Elem().FieldByName(name)
		reflect.NewAt(field.Type(), unsafe.Pointer(field.UnsafeAddr())).Elem().Set(reflect.ValueOf(value))
	}
	return conn
}

// bodyOf returns what follows a request's header. It is valid until the request is answered.
func bodyOf(req *fuse.UnrecognizedRequest) []byte {
	return reflect.ValueOf(&req.Header).Elem().FieldByName("msg").Elem().FieldByName("buf").Bytes()[requestHeaderBytes:]
}

// recycle lets bazil use a request's buffer again, and sends nothing.
func recycle(req fuse.Request) { (&fuse.ForgetRequest{Header: *req.Hdr()}).Respond() }
