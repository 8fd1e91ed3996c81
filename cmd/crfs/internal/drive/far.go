package drive

import (
	"slices"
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

// parted undoes joined.
func parted(list string) []string {
	return slices.DeleteFunc(strings.Split(list, ", "), func(part string) bool { return part == "" })
}

// described is Under for what another host has told. The drive bears that host's name.
func described(info disk.Info) Backing {
	var devices []string
	for _, device := range parted(info.Drive.Device) {
		devices = append(devices, info.Host+":"+device)
	}
	b := Backing{Drive: report.Drive{Device: joined(devices), Model: info.Drive.Model, Serial: info.Drive.Serial}}
	for _, device := range parted(info.Drive.Fates) {
		b.Fates = append(b.Fates, Fate{device: device, machine: info.Machine})
	}
	if b.Fates == nil {
		b.Fates = []Fate{{filesystem: info.Filesystem}}
	}
	return b
}
