package hostfile

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"testing"

	"golang.org/x/sys/unix"
)

func must(t *testing.T, errs ...error) {
	t.Helper()
	if err := errors.Join(errs...); err != nil {
		t.Fatal(err)
	}
}

func oldFile(t *testing.T, mode fs.FileMode) string {
	path := filepath.Join(t.TempDir(), "file")
	must(t, os.WriteFile(path, []byte("old"), 0o600), os.Chmod(path, mode))
	return path
}

func wantContent(t *testing.T, path, want string) {
	t.Helper()
	if got, err := os.ReadFile(path); err != nil || string(got) != want {
		t.Errorf("%s holds %q (%v), want %q", path, got, err, want)
	}
}

func access(t *testing.T, path string) string {
	var st unix.Stat_t
	must(t, unix.Lstat(path, &st))
	text, buf := fmt.Sprintf("%o %d:%d", st.Mode&0o7777, st.Uid, st.Gid), make([]byte, 256)
	for _, name := range []string{posixACL, "user.note"} {
		if n, err := unix.Getxattr(path, name, buf); err == nil {
			text += fmt.Sprintf(" %s=%x", name, buf[:n])
		}
	}
	return text
}

// readerACL lets the owner write, user 4242 read, and the group do nothing.
func readerACL() []byte {
	acl := binary.LittleEndian.AppendUint32(nil, 2)
	for _, entry := range [][3]uint32{{0x01, 6, 0}, {0x02, 4, 4242}, {0x04, 0, 0}, {0x10, 4, 0}, {0x20, 0, 0}} {
		acl = binary.LittleEndian.AppendUint32(acl, entry[0]|entry[1]<<16)
		acl = binary.LittleEndian.AppendUint32(acl, entry[2])
	}
	return acl
}

func TestReplaceKeepsAccess(t *testing.T) {
	for name, prepare := range map[string]func(path string) error{
		"mode":      func(path string) error { return os.Chmod(path, 0o440) },
		"ACL":       func(path string) error { return unix.Setxattr(path, posixACL, readerACL(), 0) },
		"attribute": func(path string) error { return unix.Setxattr(path, "user.note", []byte("mine"), 0) },
		"no ACL under a default one": func(path string) error {
			return unix.Setxattr(filepath.Dir(path), "system.posix_acl_default", readerACL(), 0)
		},
		"owner": func(path string) error { return os.Chown(path, 4242, 4343) },
	} {
		t.Run(name, func(t *testing.T) {
			if name == "owner" && os.Geteuid() != 0 && os.Getenv("CI") != "true" {
				t.Skip("only root gives files away")
			}
			path := oldFile(t, 0o640)
			must(t, prepare(path))
			want := access(t, path)
			unkept, err := Replace(path, []byte("new"))
			if got := access(t, path); err != nil || unkept != nil || got != want {
				t.Errorf("got %s, want %s; unkept %v, error %v", got, want, unkept, err)
			}
			wantContent(t, path, "new")
		})
	}
}

func TestReplaceByAnotherUserTellsAndOpensNothing(t *testing.T) {
	if os.Geteuid() != 0 && os.Getenv("CI") != "true" {
		t.Skip("only root can act as another user")
	}
	path := oldFile(t, 0o664)
	dir := filepath.Dir(path)
	must(t, os.Chown(path, 0, 4343), os.Chmod(dir, 0o777), os.Chmod(filepath.Dir(dir), 0o755))
	var unkept []string
	done := make(chan error)
	go func() {
		runtime.LockOSThread() // never unlocked, so the thread ends with its ids
		err := errors.Join(unix.Setfsgid(4242), unix.Setfsuid(4242))
		if err == nil {
			unkept, err = Replace(path, []byte("new"))
		}
		done <- err
	}()
	must(t, <-done)
	if got := access(t, path); got != "644 4242:4242" || !slices.Equal(unkept, []string{"its owner", "its group"}) {
		t.Errorf("got %s, unkept %v", got, unkept)
	}
}

func TestReplaceMakesAPrivateFileAndFollowsNoLink(t *testing.T) {
	target := oldFile(t, 0o666)
	path := filepath.Join(t.TempDir(), strings.Repeat("é", 127))
	must(t, os.Symlink(target, path))
	_, err := Replace(path, []byte("new"))
	must(t, err)
	wantContent(t, target, "old")
	if got := access(t, path); !strings.HasPrefix(got, "600 ") {
		t.Errorf("the new file has %s", got)
	}
}

func TestCreateReplacesNothingAndLeavesNothing(t *testing.T) {
	dir := filepath.Join(t.TempDir(), "a", "b")
	path := filepath.Join(dir, "file")
	must(t, MakeDirs(dir, 0o700), os.WriteFile(filepath.Join(dir, tempPrefix("file")+"123"), nil, 0o600))
	must(t, Create(path, []byte("first"), 0o644))
	if err := Create(path, []byte("second"), 0o644); !errors.Is(err, fs.ErrExist) {
		t.Errorf("the second Create gave %v", err)
	}
	wantContent(t, path, "first")
	if entries, err := os.ReadDir(dir); err != nil || len(entries) != 1 {
		t.Errorf("the folder holds %v (%v)", entries, err)
	}
}

func TestSupersedeNamesTheNewFileAndEmptiesTheOld(t *testing.T) {
	path := oldFile(t, 0o600)
	must(t, os.Link(path, path+".backup"))
	_, before, err := Read(path)
	must(t, err, Supersede(path, func(id ID) []byte { return fmt.Append(nil, id) }))
	data, after, err := Read(path)
	if err != nil || string(data) != fmt.Sprint(after) || after == before && after != (ID{}) {
		t.Errorf("file %v, once %v, holds %q (%v)", after, before, data, err)
	}
	wantContent(t, path+".backup", "")
}
