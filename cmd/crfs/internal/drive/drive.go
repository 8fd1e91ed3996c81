// Package drive says which physical drives lie under a member, in the words that are printed on them.
// It reads only what the kernel and udev have noted, so it wakes no disk.
package drive

import (
	"cmp"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"

	"crfs/cmd/crfs/internal/place"
	"crfs/cmd/crfs/internal/report"
	"crfs/internal/disk"
)

func joined(parts []string) string {
	return strings.Join(slices.DeleteFunc(parts, func(part string) bool { return part == "" }), ", ")
}

// A Backing is what a member's filesystem rests on.
type Backing struct {
	report.Drive
	// Fates name each thing whose failure takes the member with it. Members that share one fail together.
	Fates []Fate
}

// A Fate is a device, or a filesystem whose device is unknown.
type Fate struct {
	device     string
	filesystem uint64
	machine    string // of the device, as every one has a /dev/sda
}

// Under looks through partitions and mapped devices, such as LUKS, LVM and md.
func Under(info disk.Info) Backing {
	if info.Host != "" {
		return described(info)
	}
	fsType, source := "", ""
	if m := place.MountOf(info.Mount); m != nil {
		fsType, source = m.FSType, m.Source
	}
	return system{"/sys", "/run/udev/data"}.under(info, fsType, source)
}

type system struct{ sysfs, udev string }

// An NVMe drive's namespaces are separate block devices.
var namespace = regexp.MustCompile(`^(/dev/nvme\d+)n\d+$`)

func (s system) under(info disk.Info, fsType, source string) (b Backing) {
	if fsType == "zfs" {
		name, _, _ := strings.Cut(source, "/")
		return Backing{Fates: []Fate{{device: "the ZFS pool " + name}}}
	}
	if info.Device == "" {
		return Backing{Fates: []Fate{{filesystem: info.Filesystem}}}
	}
	name := strings.ReplaceAll(strings.TrimPrefix(info.Device, "/dev/"), "/", "!")
	var devices, models, serials []string
	for _, dir := range slices.Compact(slices.Sorted(slices.Values(leaves(filepath.Join(s.sysfs, "class/block", name))))) {
		id := s.identify(dir)
		devices, models, serials = append(devices, id.Device), append(models, id.Model), append(serials, id.Serial)
		b.Fates = append(b.Fates, Fate{device: namespace.ReplaceAllString(id.Device, "$1")})
	}
	b.Drive = report.Drive{Device: joined(devices), Model: joined(models), Serial: joined(serials)}
	return b
}

// leaves returns the sysfs directories of the whole drives that a block device is made of.
func leaves(entry string) (dirs []string) {
	dir, err := filepath.EvalSymlinks(entry)
	if err != nil {
		return []string{entry}
	}
	if read(dir, "partition") != "" {
		dir = filepath.Dir(dir)
	}
	below, _ := os.ReadDir(filepath.Join(dir, "slaves")) // a drive has none
	for _, slave := range below {
		dirs = append(dirs, leaves(filepath.Join(dir, "slaves", slave.Name()))...)
	}
	if len(dirs) == 0 {
		return []string{dir}
	}
	return dirs
}

// identify prefers udev's answer, which is the drive's own even behind a USB bridge, and not cut to 16 characters.
func (s system) identify(dir string) report.Drive {
	udev := map[string]string{}
	for line := range strings.Lines(read(s.udev, "b"+read(dir, "dev"))) {
		key, value, _ := strings.Cut(strings.TrimSpace(line), "=")
		udev[strings.TrimPrefix(key, "E:")] = value
	}
	return report.Drive{
		Device: "/dev/" + strings.ReplaceAll(filepath.Base(dir), "!", "/"),
		Model:  tidy(cmp.Or(strings.ReplaceAll(udev["ID_MODEL"], "_", " "), read(dir, "device/model"), read(dir, "device/name"))),
		Serial: tidy(cmp.Or(udev["ID_SCSI_SERIAL"], udev["ID_SERIAL_SHORT"], read(dir, "device/serial"), read(dir, "serial"), unitSerial(dir), bridgeSerial(dir))),
	}
}

// unitSerial reads the SCSI page that the kernel fetched when the drive appeared: four bytes of header, and the text.
func unitSerial(dir string) string {
	page, _ := os.ReadFile(filepath.Join(dir, "device/vpd_pg80")) // many drives have none
	return tidy(string(page[min(len(page), 4):]))
}

// bridgeSerial is that of the nearest USB device above the drive: its enclosure.
func bridgeSerial(dir string) string {
	for ; dir != filepath.Dir(dir); dir = filepath.Dir(dir) {
		if read(dir, "idVendor") != "" {
			return read(dir, "serial")
		}
	}
	return ""
}

func read(dir, name string) string {
	text, _ := os.ReadFile(filepath.Join(dir, name)) // what cannot be read is not known
	return strings.TrimSpace(string(text))
}

// tidy takes the padding out of a drive's text, and keeps it printable and short.
func tidy(text string) string {
	const most = 80
	text = strings.Join(strings.FieldsFunc(text, func(r rune) bool { return r <= ' ' || r > '~' }), " ")
	return text[:min(len(text), most)]
}
