package setup

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"syscall"
	"time"

	"crfs/blockstore"
	"crfs/cmd/crfs/internal/afar"
	"crfs/cmd/crfs/internal/place"
	"crfs/cmd/crfs/internal/report"
	"crfs/cmd/crfs/internal/snapraid"
	"crfs/internal/disk"
	"crfs/internal/hostfile"
	"crfs/internal/location"
	"crfs/internal/remote"
)

// memberFolder is the name of the member on a disk that holds other files.
const memberFolder = "crfs"

func memberFolders(disks []string) (members []string, err error) {
	for _, path := range disks {
		if location.IsFar(path) {
			return nil, cannotKeep(path)
		}
		if place.IsMember(path) {
			return nil, fmt.Errorf("cannot use %q: it belongs to a pool already", path)
		}
		members = append(members, filepath.Join(path, memberFolder))
	}
	return members, place.Apart(place.Disks(disks...)...)
}

func cannotKeep(path string) error {
	return fmt.Errorf("--keep-files cannot move in the files of %q, which lies on another host; give an empty directory there", path)
}

// findMembers puts the member's folder in the place of each disk that has one. A disk that does not answer stays as it was given.
func findMembers(hosts *remote.Hosts, disks []string, timeout time.Duration) []string {
	ctx, cancel := context.WithTimeout(context.Background(), timeout)
	defer cancel()
	answers := make([]chan bool, len(disks))
	for i, path := range disks {
		answers[i] = make(chan bool, 1)
		go func() {
			answers[i] <- !holdsMember(hosts, path) && holdsMember(hosts, location.Join(path, memberFolder))
		}()
	}
	var members []string
	for i, path := range disks {
		folder := location.Join(path, memberFolder)
		switch {
		case !awaitYes(ctx, answers[i]):
			members = append(members, path)
		case !slices.Contains(disks, folder):
			members = append(members, folder)
		}
	}
	return members
}

// awaitYes takes an answer that has come even if ctx has ended.
func awaitYes(ctx context.Context, answer chan bool) bool {
	select {
	case yes := <-answer:
		return yes
	case <-ctx.Done():
		return len(answer) > 0 && <-answer
	}
}

// holdsMember also knows one that has lost both labels.
func holdsMember(hosts *remote.Hosts, dir string) bool {
	if location.IsFar(dir) {
		facts, _ := afar.Measure(hosts, dir) // the store says what is wrong with it
		return facts.Member
	}
	exists := func(name string) bool {
		_, err := os.Lstat(filepath.Join(dir, name))
		return err == nil
	}
	return place.IsMember(dir) || exists(place.Journal) && exists("shards")
}

// countFiles notes the disks that hold files, and returns the disks as they will be once those have moved in.
func (c *Created) countFiles(disks []string) ([]disk.Info, error) {
	pile, err := newPile(disks, true)
	if err != nil {
		return nil, err
	}
	c.Sources = slices.DeleteFunc(slices.Clone(disks), func(path string) bool { return !holdsFiles(path) })
	c.Warnings = append(c.Warnings, pile.notes...)
	if usable := blockstore.UsableWith(c.Rule, pile.infos); pile.files > usable {
		c.Warnings = append(c.Warnings, fmt.Sprintf("the disks hold %s of files, and the pool will hold only %s; add a disk before they move in",
			report.Bytes(pile.files), report.Bytes(usable)))
	}
	return pile.infos, nil
}

// inFolders makes those of paths that are missing, durably, and calls label. If that fails, they go again.
func inFolders(paths []string, label func() error) (err error) {
	for _, path := range paths {
		if err := os.Mkdir(path, 0o700); errors.Is(err, fs.ErrExist) {
			continue
		} else if err != nil {
			return err
		}
		defer func() {
			if err != nil {
				err = errors.Join(err, os.Remove(path))
			}
		}()
		if err := hostfile.Sync(filepath.Dir(path)); err != nil {
			return err
		}
	}
	return label()
}

func suggestKeeping(err error, disks []string, keepFiles bool) error {
	if keepFiles || !slices.ContainsFunc(disks, holdsFiles) {
		return err
	}
	return fmt.Errorf("%w\nfor disks whose files are to move into the pool, use --keep-files", err)
}

// holdsFiles reports a directory with something in it that is in the way of a member.
func holdsFiles(path string) bool {
	entries, _ := os.ReadDir(path) // it decides only on advice
	return !place.IsMember(path) && slices.ContainsFunc(entries, func(e fs.DirEntry) bool { return e.Name() != "lost+found" })
}

func parityIn(path string) map[string]fs.FileInfo {
	path, err := filepath.Abs(path)
	if err != nil {
		return nil
	}
	return snapraid.Parity(place.Real(path))
}

// bytesHeld returns the space that the files below path take. For a whole disk it need not look at each.
func bytesHeld(path string, info disk.Info) (held int64, err error) {
	path, err = filepath.Abs(path)
	if err != nil || !holdsFiles(path) {
		return 0, err
	}
	path = place.Real(path)
	if path == info.Mount && info.Root == "/" {
		var stat syscall.Statfs_t
		err := syscall.Statfs(path, &stat)
		return int64(stat.Blocks-stat.Bfree) * int64(stat.Frsize), err //nolint:unconvert // 32 bits on some platforms
	}
	linked := map[[2]uint64]bool{}
	err = filepath.Walk(path, func(_ string, file fs.FileInfo, err error) error {
		if err != nil {
			return err
		}
		stat := file.Sys().(*syscall.Stat_t)
		id := [2]uint64{stat.Dev, stat.Ino}
		if !linked[id] {
			held += stat.Blocks * 512
		}
		if stat.Nlink > 1 {
			linked[id] = true
		}
		return nil
	})
	return held, err
}
