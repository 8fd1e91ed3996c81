package buckets

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/minio/minio-go/v7/pkg/signer"
)

// serversVariable names a directory with the servers' programs, in place of the one that scripts/setup fills.
const serversVariable = "CRFS_SERVERS"

// A Server is a real one, which runs until its test ends.
type Server struct {
	URL string

	t       testing.TB
	dir     string
	program string
	region  string
}

// Servers start each kind that the tests know.
var Servers = map[string]func(testing.TB) *Server{"minio": MinIO, "garage": Garage}

// MinIO honours If-None-Match.
func MinIO(t testing.TB) *Server {
	s, address := newServer(t, "minio", "us-east-1")
	s.start([]string{
		"MINIO_ROOT_USER=" + KeyID, "MINIO_ROOT_PASSWORD=" + Secret, "MINIO_UPDATE=off", "MINIO_CALLHOME_ENABLE=off", "MINIO_BROWSER=off",
	}, "server", "--quiet", "--address", address, filepath.Join(s.dir, "data"))
	s.await(func() error { return s.expect(http.MethodPut, "", nil, http.StatusOK) })
	return s
}

// Garage ignores If-None-Match, and has a region of its own.
func Garage(t testing.TB) *Server {
	s, address := newServer(t, "garage", "garage")
	config := filepath.Join(s.dir, "garage.toml")
	s.check(os.WriteFile(config, fmt.Appendf(nil, `metadata_dir = %q
data_dir = %q
db_engine = "sqlite"
replication_factor = 1
compression_level = "none"
rpc_bind_addr = %q
rpc_public_addr = %[3]q
rpc_secret = %q
[s3_api]
s3_region = %q
api_bind_addr = %q
`, filepath.Join(s.dir, "meta"), filepath.Join(s.dir, "data"), s.freeAddress(), Secret, s.region, address), 0o600))
	s.start([]string{"RUST_LOG=warn"}, "-c", config, "server")
	run := func(line string) (string, error) {
		var complaint bytes.Buffer
		cmd := s.command(nil, append([]string{"-c", config}, strings.Fields(line)...)...)
		cmd.Stderr = &complaint
		out, err := cmd.Output()
		if err != nil {
			err = fmt.Errorf("garage %s: %w\n%s", line, err, &complaint)
		}
		return string(out), err
	}
	s.await(func() error { _, err := run("status"); return err })
	node, err := run("node id -q")
	s.check(err)
	for _, line := range []string{
		"layout assign -z here -c 10G " + node[:16], "layout apply --version 1", "key import --yes -n tests " + KeyID + " " + Secret,
		"bucket create " + Name, "bucket allow --read --write --key " + KeyID + " " + Name,
	} {
		_, err := run(line)
		s.check(err)
	}
	s.await(func() error { return s.expect(http.MethodGet, "", nil, http.StatusOK) })
	return s
}

func newServer(t testing.TB, name, region string) (s *Server, address string) {
	t.Helper()
	_, here, _, _ := runtime.Caller(0)
	dir := os.Getenv(serversVariable)
	if dir == "" {
		dir = filepath.Join(filepath.Dir(here), "../../bin/servers/bin")
	}
	program, err := exec.LookPath(filepath.Join(dir, name))
	if err != nil {
		program, err = exec.LookPath(name)
	}
	if why := "this test needs the S3 server " + name + "; `make test` installs it"; err != nil && os.Getenv("CI") == "true" {
		t.Fatal(why)
	} else if err != nil {
		t.Skip(why)
	}
	s = &Server{t: t, dir: t.TempDir(), program: program, region: region}
	address = s.freeAddress()
	s.URL = "http://" + address
	return s, address
}

func (s *Server) check(err error) {
	s.t.Helper()
	if err != nil {
		log, _ := os.ReadFile(filepath.Join(s.dir, "log")) // missing before the start
		s.t.Fatalf("%v\n%s", err, log)
	}
}

func (s *Server) freeAddress() string {
	socket, err := net.Listen("tcp", "127.0.0.1:0")
	s.check(err)
	s.check(socket.Close())
	return socket.Addr().String()
}

// command passes on none of the test's environment, which might lead a server elsewhere.
func (s *Server) command(env []string, args ...string) *exec.Cmd {
	cmd := exec.Command(s.program, args...)
	cmd.Dir, cmd.Env = s.dir, append(env, "HOME="+s.dir)
	return cmd
}

func (s *Server) start(env []string, args ...string) {
	log, err := os.Create(filepath.Join(s.dir, "log"))
	s.check(err)
	cmd := s.command(env, args...)
	cmd.Stdout, cmd.Stderr, cmd.SysProcAttr = log, log, &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
	started, ended := make(chan error), make(chan struct{})
	go func() {
		defer close(ended)
		runtime.LockOSThread() // the signal comes when this thread ends
		started <- cmd.Start()
		_ = cmd.Wait() // it is killed
	}()
	s.check(errors.Join(<-started, log.Close()))
	s.t.Cleanup(func() {
		_ = cmd.Process.Kill() // it may have ended
		<-ended
	})
}

func (s *Server) await(try func() error) {
	s.t.Helper()
	err := try()
	for deadline := time.Now().Add(2 * time.Minute); err != nil && time.Now().Before(deadline); err = try() {
		time.Sleep(100 * time.Millisecond)
	}
	s.check(err)
}

// expect makes a request without a body.
func (s *Server) expect(method, key string, header http.Header, status int) error {
	request, err := http.NewRequest(method, s.URL+"/"+Name+key, nil)
	if err != nil {
		return err
	}
	if header != nil {
		request.Header = header
	}
	request.Header.Set("X-Amz-Content-Sha256", "UNSIGNED-PAYLOAD")
	reply, err := (&http.Client{Transport: &http.Transport{DisableKeepAlives: true}, Timeout: time.Minute}).Do(signer.SignV4(*request, KeyID, Secret, "", s.region))
	if err != nil {
		return err
	}
	body, err := io.ReadAll(reply.Body)
	if reply.StatusCode != status {
		err = fmt.Errorf("%s %s: %s %s", method, request.URL, reply.Status, body)
	}
	return errors.Join(err, reply.Body.Close())
}

// IgnoresConditions reports whether a PUT with If-None-Match replaces an object that is there.
func (s *Server) IgnoresConditions() bool {
	s.check(s.expect(http.MethodPut, "/condition", nil, http.StatusOK))
	return s.expect(http.MethodPut, "/condition", http.Header{"If-None-Match": {"*"}}, http.StatusOK) == nil
}
