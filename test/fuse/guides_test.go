package fuse_test

import (
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"crfs/test/markdown"
	"crfs/test/output"
)

// guideScenes set up what each page takes for granted, and return a check of what it promises.
var guideScenes = map[string]func(*guideReader) (outcome func()){
	"README.md":          readmeScene,
	"docs/backup.md":     backupScene,
	"docs/codes.md":      codesScene,
	"docs/encryption.md": encryptionScene,
	"docs/folders.md":    foldersScene,
	"docs/growing.md":    growingScene,
	"docs/hosts.md":      hostsScene,
	"docs/monitoring.md": monitoringScene,
	"docs/moving-in.md":  movingInScene,
	"docs/recovery.md":   recoveryScene,
	"docs/replacing.md":  replacingScene,
	"docs/setup.md":      setupScene,
	"docs/sharing.md":    sharingScene,
	"docs/snapshots.md":  snapshotsScene,
	"docs/ssd.md":        ssdScene,
	"docs/upgrading.md":  upgradingScene,
}

func TestGuidesWorkAsWritten(t *testing.T) {
	t.Parallel()
	needRoot(t)
	for _, page := range markdown.Pages(t, "../..") {
		scene := guideScenes[page.Path]
		if scene == nil {
			if page.IsGuide() {
				t.Errorf("guideScenes lacks %s", page.Path)
			}
			continue
		}
		t.Run(filepath.Base(page.Path), func(t *testing.T) {
			t.Parallel()
			r := newGuideReader(t)
			outcome := scene(r)
			r.follow(page)
			outcome()
		})
	}
}

const photoFolder = "photos/2024"

func (r *guideReader) addDirs(n int) {
	for range n {
		r.addDir()
	}
}

// photosIn writes a few files into a folder, and makes it if need be.
func (r *guideReader) photosIn(dir string) tree {
	check(r.t, os.MkdirAll(dir, 0o755))
	return writeTree(r.t, dir, 1, 5, mib)
}

// running mounts a pool of the disks so far, with photos in a folder. It returns a check that those are whole.
func (r *guideReader) running(folder string, flags ...string) (intact func()) {
	check(r.t, os.Mkdir(r.mnt, 0o755))
	r.init(flags...)
	r.run("mount", "--daemon", r.mnt).exits(exitOK)
	photos := r.photosIn(r.path(folder))
	check(r.t, syncPath(r.mnt))
	return func() { expectTree(r.t, r.path(folder), photos) }
}

func (r *guideReader) expectMembers(disks ...int) {
	r.t.Helper()
	status := r.expectState(output.Healthy)
	for _, i := range r.all() {
		if online := rowOf(status, r.disks[i], output.DiskOnline) != nil; online != slices.Contains(disks, i) {
			r.t.Errorf("/mnt/disk%d is online: %v", i+1, online)
		}
	}
}

func readmeScene(r *guideReader) func() {
	r.addDirs(6)
	photos := r.photosIn(filepath.Join(r.dir, "Pictures"))
	return func() { expectTree(r.t, r.path("Pictures"), photos) }
}

func setupScene(r *guideReader) func() {
	r.addDirs(6)
	return func() { r.expectMembers(r.all()...) }
}

func movingInScene(r *guideReader) func() {
	for range 4 {
		r.addLoop(256 * mib)
	}
	photos := r.photosIn(filepath.Join(r.disks[1], "photos"))
	return func() {
		expectTree(r.t, r.path("photos"), photos)
		if _, err := os.Lstat(filepath.Join(r.disks[1], "photos")); !os.IsNotExist(err) {
			r.t.Errorf("the photos have not left their disk: %v", err)
		}
	}
}

func sharingScene(r *guideReader) func() {
	needTools(r.t, "setfacl", "getfacl")
	r.addDirs(3)
	r.running("other")
	return func() {
		check(r.t, os.WriteFile(r.path("photos", "new"), nil, 0o666))
		execute(r.t, nil, "getfacl", "--numeric", r.path("photos", "new")).says("group:65534:rwx")
	}
}

func foldersScene(r *guideReader) func() {
	r.addDirs(6 - len(r.disks))
	intact := r.running("photos", "--tolerate", "1")
	for _, folder := range []string{"timemachine", "films", "documents"} {
		check(r.t, os.Mkdir(r.path(folder), 0o755))
	}
	r.before["sudo crfs folder reset"] = func() { r.run("status").says("/photos: 3 of 3 losses left") }
	return func() {
		intact()
		r.run("folder list").says("/timemachine", "500 GiB", "one-disk")
	}
}

func snapshotsScene(r *guideReader) func() {
	r.addDirs(3)
	intact := r.running("photos/2019")
	r.before["sudo crfs snapshot diff"] = func() { check(r.t, os.RemoveAll(r.path("photos/2019"))) }
	r.before["sudo crfs unmount"] = func() {
		intact()
		check(r.t, os.RemoveAll(r.path("photos")))
	}
	return intact
}

func backupScene(r *guideReader) func() {
	r.addDirs(2)
	r.running(photoFolder)
	check(r.t, os.Mkdir(filepath.Join(r.dir, "drawer"), 0o755))
	cat := r.path(photoFolder, "cat.jpg")
	check(r.t, writeDurably(cat, randomBytes(1, kib)))
	photos := readTree(r.t, r.path(photoFolder))
	r.before["sudo crfs import -c ~"] = func() {
		check(r.t, writeDurably(cat, nil))
		r.env = append(r.env, "GUIDE_INDEX="+r.index+"-of-the-backup")
	}
	r.before["sudo crfs import -c /etc"] = func() {
		expectTree(r.t, r.path(photoFolder), photos)
		r.unmount()
		for _, burnt := range append([]string{filepath.Dir(r.config), r.index, r.index + "-of-the-backup", r.mnt}, r.disks...) {
			check(r.t, os.RemoveAll(burnt))
		}
	}
	return func() { expectTree(r.t, r.path(photoFolder), photos) }
}

func ssdScene(r *guideReader) func() {
	r.addDirs(6)
	intact := r.running(photoFolder)
	r.addDirs(2)
	r.before["sudo crfs settle"] = func() {
		r.waitRest()
		check(r.t, writeDurably(r.path("log"), []byte("a line")))
		r.run("status").says("the hard disks rest", "unsettled since")
	}
	return func() {
		intact()
		r.expectMembers(0, 1, 2, 3, 4, 5, 6)
		expectFile(r.t, r.path("log"), []byte("a line"))
	}
}

func hostsScene(r *guideReader) func() {
	r.addDirs(3)
	addHosts(r.pool, 2)
	var photos tree
	r.before["sudo crfs import"] = func() {
		photos = r.photosIn(r.path(photoFolder))
		r.unmount()
		r.pull(0)
		check(r.t, os.Remove(r.config))
		check(r.t, os.RemoveAll(r.index))
	}
	return func() {
		r.mount()
		expectTree(r.t, r.path(photoFolder), photos)
	}
}

func encryptionScene(r *guideReader) func() {
	r.addDirs(6)
	return func() {
		check(r.t, os.Mkdir(r.mnt, 0o755))
		r.run("mount", "--daemon", r.mnt).exits(exitOK)
		r.run("status", "--json").says(`"encryption"`, `"compression"`)
		r.run("key list").says("passphrase", "key file")
	}
}

func monitoringScene(r *guideReader) func() {
	r.addDirs(3)
	r.running(photoFolder)
	return func() {
		if len(r.alerts) == 0 {
			r.t.Error("the webhook got no alert")
		}
		response, err := http.Get("http://" + r.listen + "/metrics")
		check(r.t, err)
		check(r.t, response.Body.Close())
		if response.StatusCode != http.StatusOK {
			r.t.Errorf("the metrics give %s", response.Status)
		}
	}
}

func replacingScene(r *guideReader) func() {
	for range 6 {
		r.addLoop(128 * mib)
	}
	intact := r.running(photoFolder)
	r.addLoop(128 * mib)
	r.addLoop(128 * mib)
	r.before["sudo umount -l"] = func() { r.pull(1) }
	r.before["sudo mount /dev/sdX1"] = func() { r.blank(1) }
	return func() {
		intact()
		r.expectMembers(0, 1, 3, 4, 5, 6)
		r.waitDisks(output.DiskSpare, 7) // the daemon looks at it after the reload
	}
}

func growingScene(r *guideReader) func() {
	r.addDirs(4)
	intact := r.running(photoFolder, "--tolerate", "1")
	r.addDir()
	return func() {
		intact()
		r.expectMembers(1, 2, 3, 4)
		if got := r.status().Redundancy; got != 2 {
			r.t.Errorf("%d disks may fail, want 2", got)
		}
	}
}

func codesScene(r *guideReader) func() {
	r.addDirs(6)
	intact := r.running(photoFolder)
	return func() {
		intact()
		r.run("status").says("rs 4+2")
	}
}

func recoveryScene(r *guideReader) func() {
	r.addDirs(4)
	intact := r.running(photoFolder)
	photos := readTree(r.t, r.path(photoFolder))
	r.unmount()
	r.mount().kill()
	r.before["sudo crfs import"] = func() {
		r.unmount()
		for _, lost := range []string{filepath.Dir(r.config), r.index, r.mnt} {
			check(r.t, os.RemoveAll(lost))
		}
	}
	return func() {
		intact()
		expectTree(r.t, filepath.Join(r.dir, "rescue", photoFolder), photos)
	}
}

func upgradingScene(r *guideReader) func() {
	r.addDirs(3)
	return r.running(photoFolder)
}
