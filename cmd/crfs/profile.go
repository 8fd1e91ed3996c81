package main

import (
	"errors"
	"fmt"
	"net"
	"net/http"
	"net/http/pprof"
	"net/netip"
	"os"
	"runtime"
	"time"
)

// startProfiling serves Go's profiles at $CRFS_PPROF, for those who work on crfs.
func startProfiling() {
	address := os.Getenv("CRFS_PPROF")
	if address == "" {
		return
	}
	listener, err := listenOnLoopback(address)
	if err != nil {
		fmt.Fprintln(os.Stderr, "crfs: warning: CRFS_PPROF:", err)
		return
	}
	mux := http.NewServeMux()
	mux.HandleFunc("/debug/pprof/", pprof.Index)
	mux.HandleFunc("/debug/pprof/profile", pprof.Profile)
	mux.HandleFunc("/debug/pprof/trace", pprof.Trace)
	runtime.SetMutexProfileFraction(100)
	server := &http.Server{Handler: mux, ReadHeaderTimeout: 10 * time.Second}
	go server.Serve(listener) //nolint:errcheck // it ends with the process
}

func listenOnLoopback(address string) (net.Listener, error) {
	if at, err := netip.ParseAddrPort(address); err != nil || !at.Addr().IsLoopback() {
		return nil, errors.New("give a loopback address and a port, such as 127.0.0.1:6060")
	}
	return net.Listen("tcp", address)
}
