package mount

import (
	"fmt"
	"slices"
	"strings"

	"golang.org/x/sys/unix"
)

// forOthers are options that mount(8) or systemd act on, that the mount table adds, or that make no difference to crfs.
var forOthers = []string{
	"", "defaults", "auto", "noauto", "nofail", "_netdev", "user", "users", "nouser", "nousers", "owner", "noowner", "group", "nogroup",
	"comment", "helper", "uhelper", "default_permissions", "user_id", "group_id", "max_read", "silent", "loud", "iversion", "noiversion",
	"mand", "nomand", "diratime", "nodiratime", "relatime", "norelatime", "strictatime", "nostrictatime", "lazytime", "nolazytime",
}

// genericFlags are the flags of mount(2) that matter here, with the options that set and clear them.
var genericFlags = []struct {
	flag       uintptr
	set, clear string
}{
	{unix.MS_NOSUID, "nosuid", "suid"}, {unix.MS_NODEV, "nodev", "dev"}, {unix.MS_NOEXEC, "noexec", "exec"},
	{unix.MS_SYNCHRONOUS, "sync", "async"}, {unix.MS_DIRSYNC, "dirsync", "nodirsync"},
	{unix.MS_NOATIME, "noatime", "atime"}, {unix.MS_NOSYMFOLLOW, "nosymfollow", "symfollow"},
}

// ApplyFstab takes the comma-separated options of an fstab line. With sloppy, unknown ones are skipped.
func (o *Options) ApplyFstab(options string, sloppy bool) error {
	for option := range strings.SplitSeq(options, ",") {
		generic := o.applyGeneric(option)
		switch name, _, _ := strings.Cut(option, "="); {
		case option == "ro" || option == "rw":
			o.ReadOnly = option == "ro"
		case option == "allow_other":
			o.AllowOther = true
		case option == "suid" || option == "allow_suid": // mount(8) never passes on suid and dev, its own defaults
			o.AllowSUID = true
		case option == "dev" || option == "allow_dev":
			o.AllowDev = true
		case option == "force":
			o.Force = true
		case option == "remount":
			o.Remount = true
		case generic || sloppy || slices.Contains(forOthers, name) || strings.HasPrefix(strings.ToLower(name), "x-"):
		default:
			return fmt.Errorf("unknown mount option %q; crfs takes allow_other, allow_suid, allow_dev, force and the generic options of mount(8)", option)
		}
	}
	return nil
}

func (o *Options) applyGeneric(option string) (known bool) {
	for _, g := range genericFlags {
		switch option {
		case g.set:
			o.Flags |= g.flag
			return true
		case g.clear:
			o.Flags &^= g.flag
			return true
		}
	}
	return false
}

// kernelFlags returns the flags for mount(2). Set-ID bits and devices are off unless allowed, and nosuid and nodev outrank that.
func (o *Options) kernelFlags() uintptr {
	flags := o.Flags
	for flag, wanted := range map[uintptr]bool{unix.MS_RDONLY: o.ReadOnly, unix.MS_NOSUID: !o.AllowSUID, unix.MS_NODEV: !o.AllowDev} {
		if wanted {
			flags |= flag
		}
	}
	return flags
}

func (o *Options) has(flags uintptr) bool { return o.kernelFlags()&flags != 0 }

func (o *Options) syncsNames() bool { return o.has(unix.MS_SYNCHRONOUS | unix.MS_DIRSYNC) }
