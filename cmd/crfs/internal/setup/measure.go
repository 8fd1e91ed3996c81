package setup

import (
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"math"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"

	"github.com/dustin/go-humanize"

	"crfs/cmd/crfs/internal/afar"
	"crfs/cmd/crfs/internal/config"
	"crfs/cmd/crfs/internal/report"
	"crfs/internal/disk"
	"crfs/internal/location"
)

// leastBare is the smallest disk that may be given in bytes, without a unit. A smaller number lacks its unit.
const leastBare = 32 << 20

// A pile is the disks that a plan is for.
type pile struct {
	infos   []disk.Info      // with the space that the pool would get as Free
	files   int64            // bytes that would move in
	freed   map[uint64]int64 // the same and SnapRAID's parity, by filesystem
	notes   []string         // on that parity
	binary  bool             // the owner thinks in GiB and TiB
	crowded bool             // a disk holds files that were not counted
}

func newPile(words []string, keepFiles bool) (p pile, err error) {
	p.freed = map[uint64]int64{}
	decimal := false
	for i, word := range words {
		if _, err := os.Lstat(word); location.IsFar(word) || !errors.Is(err, fs.ErrNotExist) {
			if err := p.addDirectory(word, keepFiles); err != nil {
				return p, err
			}
			continue
		}
		size, err := parseDiskSize(word)
		if err != nil {
			return p, err
		}
		p.infos = append(p.infos, disk.Info{Size: size, Free: size, Filesystem: math.MaxUint64 - uint64(i)})
		decimal = decimal || !strings.ContainsAny(word, "iI")
	}
	for i, info := range p.infos {
		p.infos[i].Free += p.freed[info.Filesystem]
	}
	p.binary = !decimal
	return p, nil
}

func parseDiskSize(word string) (int64, error) {
	if word == "" || !strings.ContainsAny(word[:1], "0123456789") {
		return 0, fmt.Errorf("%q is neither a directory nor a size such as 4TB or 500GiB", word)
	}
	size, err := config.ParseSize(word)
	switch {
	case err != nil:
		return 0, err
	case size < leastBare && strings.Trim(word, "0123456789. ") == "":
		return 0, fmt.Errorf("%q has no unit; write it as in %[2]sTB or %[2]sGB", word, strings.TrimSpace(word))
	}
	return size, nil
}

func (p *pile) addDirectory(path string, keepFiles bool) error {
	if location.IsFar(path) {
		return p.addFar(path, keepFiles)
	}
	info, err := measure(path)
	if err != nil {
		return err
	}
	p.infos = append(p.infos, info)
	if !keepFiles {
		p.crowded = p.crowded || holdsFiles(path)
		return nil
	}
	held, err := bytesHeld(path, info)
	p.freed[info.Filesystem] += held
	parity := parityIn(path)
	for _, file := range slices.Sorted(maps.Keys(parity)) {
		held -= parity[file].Sys().(*syscall.Stat_t).Blocks * 512
		p.notes = append(p.notes, report.Quote(file)+" is SnapRAID's parity, so its space is counted as free; delete it just before the files move in")
	}
	p.files += max(0, held)
	return err
}

func (p *pile) addFar(path string, keepFiles bool) error {
	if keepFiles {
		return cannotKeep(path)
	}
	facts, err := afar.Measure(config.Default().Remote(), path)
	p.infos = append(p.infos, facts.Info)
	return err
}

// format prints a size in the kind of unit that the owner typed.
func (p pile) format(size int64) string {
	if p.binary {
		return inUnits(size, 1024, "B", "KiB", "MiB", "GiB", "TiB")
	}
	return inUnits(size, 1000, "B", "kB", "MB", "GB", "TB")
}

func inUnits(size int64, step float64, units ...string) string {
	value := float64(size)
	for ; value > step*0.9995 && len(units) > 1; units = units[1:] {
		value /= step
	}
	return humanize.Ftoa(math.Round(value*10)/10) + " " + units[0]
}

func (p pile) free() (free int64) {
	seen := map[uint64]bool{}
	for _, info := range p.infos {
		if !seen[info.Filesystem] {
			free += info.Free
		}
		seen[info.Filesystem] = true
	}
	return free
}

func measure(path string) (disk.Info, error) {
	path, err := filepath.Abs(path)
	if err != nil {
		return disk.Info{}, err
	}
	dir, err := disk.OS{}.Open(path)
	if err != nil {
		return disk.Info{}, fmt.Errorf("cannot use %q: %w; a disk is given as a directory on its mounted filesystem", path, cause(err))
	}
	info, err := dir.Probe()
	return info, errors.Join(err, dir.Close())
}

func cause(err error) error {
	if pathErr, ok := errors.AsType[*fs.PathError](err); ok {
		return pathErr.Err
	}
	return err
}
