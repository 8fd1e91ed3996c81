package disk

// Apart returns on how many devices some directories lie. Where a device is not known, the filesystem stands for it.
func Apart(infos []Info) int {
	places := map[Info]bool{}
	for _, info := range infos {
		place := Info{Device: info.Device}
		if info.Device == "" {
			place.Filesystem = info.Filesystem
		}
		places[place] = true
	}
	return len(places)
}
