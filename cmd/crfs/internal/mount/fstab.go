package mount

import (
	"errors"
	"fmt"
	"slices"
	"strings"
)

// forOthers are options that mount(8) or systemd act on, or that describe what crfs does anyway.
var forOthers = []string{
	"", "defaults", "auto", "noauto", "nofail", "_netdev", "user", "users", "nouser", "owner", "group", "comment",
	"async", "atime", "noatime", "nodiratime", "relatime", "lazytime", "exec", "default_permissions", "silent",
}

// ApplyFstab takes the comma-separated options of an fstab line. With sloppy, unknown ones are skipped.
func (o *Options) ApplyFstab(options string, sloppy bool) error {
	for option := range strings.SplitSeq(options, ",") {
		switch name, _, _ := strings.Cut(option, "="); {
		case option == "ro" || option == "rw":
			o.ReadOnly = option == "ro"
		case option == "allow_other":
			o.AllowOther = true
		case option == "suid" || option == "nosuid":
			o.AllowSUID = option == "suid"
		case option == "dev" || option == "nodev":
			o.AllowDev = option == "dev"
		case option == "force":
			o.Force = true
		case option == "remount":
			return errors.New("crfs cannot remount; unmount the pool and mount it again")
		case sloppy || slices.Contains(forOthers, name) || strings.HasPrefix(strings.ToLower(name), "x-"):
		default:
			return fmt.Errorf("unknown mount option %q; crfs takes ro, rw, allow_other, suid, dev, force, nofail, noauto, _netdev and x-systemd.*", option)
		}
	}
	return nil
}
