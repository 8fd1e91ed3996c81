package fuse_test

import (
	"errors"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"syscall"
	"time"
)

const sftpServer = "/usr/lib/openssh/sftp-server"

// A share is a bay that holds a network mount: sshfs to an SFTP server on loopback.
type share struct {
	path   string
	server *exec.Cmd // nil while pulled
}

// addShare is addDir for a network mount.
func (p *pool) addShare() *share {
	p.t.Helper()
	needTools(p.t, "sshfs", sftpServer)
	s := &share{path: filepath.Join(p.dir, fmt.Sprintf("share%d", len(p.disks)))}
	check(p.t, os.Mkdir(s.path, 0o755))
	p.teardown = append(p.teardown, s.Pull)
	check(p.t, s.Blank())
	p.addBay(s.path, s)
	return s
}

func (s *share) exported() string { return s.path + ".exported" }

func (s *share) Plug() error {
	listener, err := net.ListenTCP("tcp", &net.TCPAddr{IP: net.IPv4(127, 0, 0, 1)})
	if err != nil {
		return err
	}
	port := fmt.Sprint("directport=", listener.Addr().(*net.TCPAddr).Port)
	client := exec.Command("sshfs", "-o", port, "127.0.0.1:"+s.exported(), s.path)
	if err := errors.Join(listener.SetDeadline(time.Now().Add(patience)), client.Start()); err != nil {
		return errors.Join(err, listener.Close())
	}
	return errors.Join(s.serve(listener), listener.Close(), client.Wait())
}

func (s *share) serve(listener *net.TCPListener) error {
	conn, err := listener.AcceptTCP()
	if err != nil {
		return err
	}
	socket, err := conn.File()
	if err == nil {
		s.server = exec.Command(sftpServer)
		s.server.Stdin, s.server.Stdout = socket, socket
		// In a group of its own, a stopped server gets SIGHUP should the tests die.
		s.server.SysProcAttr = &syscall.SysProcAttr{Setpgid: true}
		err = errors.Join(s.server.Start(), socket.Close())
	}
	return errors.Join(err, conn.Close())
}

func (s *share) Pull() error {
	if s.server == nil {
		return nil
	}
	err := errors.Join(detach(s.path), s.server.Process.Kill())
	_ = s.server.Wait() // it was killed
	s.server = nil
	return err
}

func (s *share) Blank() error {
	if err := errors.Join(s.Pull(), os.RemoveAll(s.exported()), os.Mkdir(s.exported(), 0o755)); err != nil {
		return err
	}
	return s.Plug()
}

// hang makes every call wait, reads included. As on a dying disk, not even SIGKILL ends the wait.
func (s *share) hang() error { return s.server.Process.Signal(syscall.SIGSTOP) }

func (s *share) resume() error { return s.server.Process.Signal(syscall.SIGCONT) }
