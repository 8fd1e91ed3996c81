package drive

import (
	"strings"

	"crfs/cmd/crfs/internal/report"
	"crfs/internal/disk"
)

// Describe is Under in the form that another host is told.
func Describe(info disk.Info) disk.Drive {
	b := Under(info)
	var fates []string
	for _, fate := range b.Fates {
		fates = append(fates, fate.device)
	}
	return disk.Drive{Device: b.Device, Model: b.Model, Serial: b.Serial, Fates: joined(fates)}
}

// described is Under for what another host has told. Each device bears that host's name, as every host has a /dev/sda.
func described(info disk.Info) Backing {
	onHost := func(list string) (devices []string) {
		for device := range strings.SplitSeq(list, ", ") {
			if device != "" {
				devices = append(devices, info.Host+":"+device)
			}
		}
		return devices
	}
	b := Backing{Drive: report.Drive{Device: joined(onHost(info.Drive.Device)), Model: info.Drive.Model, Serial: info.Drive.Serial}}
	for _, device := range onHost(info.Drive.Fates) {
		b.Fates = append(b.Fates, Fate{device: device})
	}
	if b.Fates == nil {
		b.Fates = []Fate{{filesystem: info.Filesystem}}
	}
	return b
}
