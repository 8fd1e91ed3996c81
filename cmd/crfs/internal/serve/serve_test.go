package serve

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"crfs/blockstore"
	"crfs/cmd/crfs/internal/afar"
	"crfs/coding"
	"crfs/internal/location"
	"crfs/internal/remote"
	"crfs/internal/remote/simlink"
	"crfs/internal/smart"
	"crfs/internal/stamp"
)

func must(t *testing.T, errs ...error) {
	t.Helper()
	if err := errors.Join(errs...); err != nil {
		t.Fatal(err)
	}
}

func serving(t *testing.T, dirs ...string) *remote.Hosts {
	return remote.NewHosts(func(location.Origin) (remote.Pipe, error) {
		link := simlink.New()
		t.Cleanup(func() { must(t, link.Client.Close()) })
		go func() { _ = New("test", dirs).Serve(link.Server, link.Server) }() // the calls show it
		return link.Client, nil
	}, time.Minute)
}

func create(hosts *remote.Hosts, dirs ...string) error {
	opts := blockstore.Options{Remote: hosts, ShardPages: 16}
	for _, dir := range dirs {
		opts.Paths = append(opts.Paths, "ssh://pi"+dir)
	}
	_, err := blockstore.Create(opts, coding.Spec{Kind: coding.RS, N: 2, K: 1})
	return err
}

func TestNothingOutsideItsDirectoriesIsReached(t *testing.T) {
	top := t.TempDir()
	in, out := top+"/in", top+"/in-not"
	must(t, os.MkdirAll(in+"/a", 0o700), os.Mkdir(in+"/b", 0o700), os.Mkdir(out, 0o700), os.Symlink("b", in+"/near"),
		os.Symlink(out, in+"/whole"), os.Symlink("../in-not", in+"/up"), os.Symlink("../nothing", in+"/dangling"))
	hosts := serving(t, in)
	for _, dir := range []string{out, top, top + "/nothing", in + "/whole", in + "/up", in + "/up/below", in + "/dangling", in + "/../in-not"} {
		_, examining := afar.Examine(hosts, "ssh://pi"+dir, true)
		_, stamping := stamp.Op.Ask(t.Context(), hosts, location.Origin{Scheme: location.SSH, Name: "pi"}, remote.Name(dir))
		for _, err := range []error{examining, stamping, create(hosts, in+"/a", dir)} {
			if err == nil || errors.Is(err, fs.ErrNotExist) {
				t.Errorf("%s: got %v", dir, err)
			}
		}
		_, report := smart.History{}.Add(new(smart.Checker).CheckMember(t.Context(), hosts, "ssh://pi"+dir, smart.Disk{Device: "any"}), time.Now())
		if why := strings.Join(report.Reasons, ""); !strings.Contains(why, "outside") && !strings.Contains(why, "escapes") {
			t.Errorf("%s: SMART says %q", dir, why)
		}
	}
	must(t, create(hosts, in+"/a", in+"/near"))
	if names, err := os.ReadDir(out); err != nil || len(names) > 0 {
		t.Errorf("outside there is %v (%v)", names, err)
	}
}

func TestABareMountPointIsNoDirectoryUnlessForced(t *testing.T) {
	top, err := filepath.EvalSymlinks(t.TempDir())
	must(t, err, os.Mkdir(top+"/a", 0o700), os.Mkdir(top+"/b", 0o700), os.WriteFile(top+"/fstab", []byte("LABEL=b "+top+"/b ext4 nofail\n"), 0o600))
	t.Setenv("LIBMOUNT_FSTAB", top+"/fstab")
	hosts := serving(t)
	if err := create(hosts, top+"/a", top+"/b"); !errors.Is(err, fs.ErrNotExist) || !strings.Contains(err.Error(), "on pi: nothing is mounted") {
		t.Errorf("got %v", err)
	}
	for _, force := range []bool{false, true} {
		if facts, err := afar.Examine(hosts, "ssh://pi"+top+"/b", force); err != nil || (facts.Unfit == nil) != force || facts.Info.Host != "pi" {
			t.Errorf("with force %v: %+v (%v)", force, facts, err)
		}
	}
}
