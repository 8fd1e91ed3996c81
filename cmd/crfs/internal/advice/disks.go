package advice

import (
	"cmp"
	"fmt"
	"slices"

	"crfs/cmd/crfs/internal/report"
	"crfs/internal/location"
)

func late(p *pool) {
	if ahead := p.pathsIn(report.DiskNewer); len(ahead) > 0 {
		p.add(report.Problem{
			Kind: report.KindLate, Severity: p.grave(), Disks: ahead,
			Text:    fmt.Sprintf("The newest changes are on %s, which came late.", list(ahead)),
			Advice:  "Unmount and mount again to take them up.",
			Command: report.Command("crfs", "unmount", cmp.Or(p.MountPoint, "MOUNTPOINT")),
		})
	}
}

func olderTree(p *pool) {
	inUse := func(d report.Disk) bool {
		return d.State == report.DiskOnline || d.State == report.DiskRebuilding || d.State == report.DiskDraining
	}
	behind := p.Paths(func(d report.Disk) bool { return d.Cause == report.OlderTree && !inUse(d) })
	aside := p.Paths(func(d report.Disk) bool { return d.Cause == report.OlderTree && inUse(d) })
	bringBack := fmt.Sprintf("Bring back %s for the newer ones. ", cmp.Or(list(p.away()), "the other disks"))
	save := p.unmounted(p.command("extract", "--older", "DEST"))
	if len(behind) > 0 {
		p.add(report.Problem{
			Kind: report.KindOlderTree, Severity: p.grave(), Disks: behind, Command: save,
			Text:   fmt.Sprintf("The files on %s are from before the last changes, and are kept as they are.", list(behind)),
			Advice: bringBack + "Failing that, save the older ones; mounting with --force then goes on without the absent disks.",
		})
	}
	if len(aside) > 0 {
		p.add(report.Problem{
			Kind: report.KindOlderTree, Severity: p.grave(), Disks: aside, Command: save,
			Text:   fmt.Sprintf("Older versions of the files are kept aside on %s, while some newer ones cannot be read.", list(aside)),
			Advice: bringBack + "Failing that, save the older ones before you delete the damaged files.",
		})
	}
}

func halfUncovered(p *pool) {
	if begun := p.pathsFor(report.HalfUncovered); len(begun) > 0 {
		p.add(report.Problem{
			Kind: report.KindHidden, Severity: p.grave(), Disks: begun,
			Text:    fmt.Sprintf("Moving the hidden member onto the disk at %s was cut short.", list(begun)),
			Advice:  "Delete nothing there: it may be the only copy. With the pool unmounted, root can finish the move.",
			Command: p.unmounted(p.command("disk uncover")),
		})
	}
}

func hidden(p *pool) {
	paths := p.pathsFor(report.Hidden, report.HiddenFolder)
	if len(paths) == 0 {
		return
	}
	problem := Uncover(paths, p.config)
	problem.Severity, problem.Command = p.grave(), p.unmounted(problem.Command)
	if rebuild := p.rebuild("disk replace", paths[0], paths[0]); rebuild != "" {
		if slices.Contains(p.pathsFor(report.HiddenFolder), paths[0]) {
			rebuild = report.Command("mkdir", "-p", paths[0]) + " && " + rebuild
		}
		problem.Advice += " To rebuild it there instead: " + rebuild
	}
	p.add(problem)
}

// missed is the severity of a member that is not there: a pool whose stripes are whole does not wait for it.
func (p *pool) missed() report.Severity {
	if p.State == report.Healthy {
		return report.Warning
	}
	return report.Urgent
}

func forked(p *pool) {
	if paths := p.Paths(func(d report.Disk) bool { return d.State == report.DiskForked && !d.Fast }); len(paths) > 0 {
		p.add(report.Problem{
			Kind: report.KindForked, Severity: p.missed(), Disks: paths,
			Text:    fmt.Sprintf("The files on %s were changed apart from the pool.", list(paths)),
			Advice:  "Import and extract what you need from there, then delete them and repair.",
			Command: p.rebuild("repair"),
		})
	}
}

var strangers = []report.DiskState{report.DiskOccupied, report.DiskForeign, report.DiskDuplicate, report.DiskRemoved}

// standIns returns what was found in the places of absent members.
func (p *pool) standIns() []report.Disk {
	places := p.unexplained()
	return slices.DeleteFunc(slices.Clone(p.Disks), func(d report.Disk) bool {
		return d.State == report.DiskAbsent || !slices.Contains(places, d.Path)
	})
}

func unfit(p *pool) {
	for _, d := range p.standIns() {
		problem := report.Problem{
			Kind: report.KindUnfit, Severity: p.missed(), Disks: []string{d.Path},
			Text: fmt.Sprintf("%s cannot replace the absent disk there: %s.", d.Path, d.Detail),
		}
		if slices.Contains(strangers, d.State) {
			problem.Advice, problem.Command = "Only an empty disk is adopted; check that you need nothing on it, and empty it.", p.rebuild("repair")
			p.add(problem)
		} else if d.Cause == report.Unfit {
			problem.Advice, problem.Command = "Put that right, or rebuild onto another disk.", p.rebuild("disk replace", d.Path, "NEW")
			p.add(problem)
		}
	}
}

func relayed(p *pool) {
	for _, d := range p.standIns() {
		if d.Cause == report.Relayed {
			p.add(report.Problem{
				Kind: report.KindWaiting, Severity: p.missed(), Disks: []string{d.Path},
				Text:    d.Path + " is empty, and another host or program serves it.",
				Advice:  "If its disk is not mounted there, mount it. Only if it is a new disk, rebuild onto it.",
				Command: p.rebuild("disk replace", d.Path, d.Path),
			})
		}
	}
}

func waiting(p *pool) {
	var paths []string
	for _, d := range p.standIns() {
		if d.State == report.DiskBlank {
			paths = append(paths, d.Path)
		}
	}
	if len(paths) == 0 {
		return
	}
	problem := report.Problem{
		Kind: report.KindWaiting, Severity: p.missed(), Disks: paths,
		Text:   fmt.Sprintf("An empty disk waits at %s, in an absent one's place.", list(paths)),
		Advice: "Rebuild onto it.", Command: p.rebuild("repair"),
	}
	switch enough := len(paths) >= p.config.Repair.Threshold || p.Redundancy <= 0; {
	case p.State == report.Damaged:
		problem.Advice = ""
	case !p.config.AutoReplace:
		problem.Advice, problem.Command = "Rebuild onto it; auto_replace is off.", p.rebuild("disk replace", paths[0], paths[0])
	case p.worksAlone() && enough:
		problem.Severity = report.Warning
		problem.Advice = fmt.Sprintf("The rebuild starts by itself, %v after the disk came. This command starts it at once.", p.config.Repair.Delay)
	case p.worksAlone():
		problem.Advice = fmt.Sprintf("The rebuild waits for %d such disks (repair.threshold). This command starts it at once.", p.config.Repair.Threshold)
	}
	p.add(problem)
}

func offline(p *pool) {
	for _, path := range p.unexplained() {
		if slices.Contains(p.pathsFor(report.TakenOffline), path) {
			p.add(report.Problem{
				Kind: report.KindOffline, Severity: p.missed(), Disks: []string{path},
				Text:    path + " was taken offline.",
				Advice:  "Mount it again when it has been checked, or take it back as it is.",
				Command: p.command("disk online", path),
			})
		}
	}
}

func absent(p *pool) {
	paths := p.unexplained()
	if len(paths) == 0 {
		return
	}
	problem := report.Problem{Kind: report.KindAbsent, Severity: p.missed(), Disks: paths, Text: are(paths) + " absent."}
	switch fast := p.Paths(func(d report.Disk) bool { return d.Fast }); {
	case p.State == report.Damaged: // the advice on the files is to bring them back
	case p.State == report.Healthy && slices.Contains(fast, paths[0]):
		problem.Advice = fmt.Sprintf("The hard disks stay awake without %s. Reconnect or replace it, or remove it from the pool.", list(paths))
		problem.Command = p.job("disk remove", paths[0])
	case p.State == report.Healthy:
		problem.Advice = fmt.Sprintf("Every stripe is whole without %s. Reconnect or replace it, or remove it from the pool.", list(paths))
		problem.Command = p.job("disk remove", paths[0])
	default:
		problem.Advice = fmt.Sprintf("Reconnect %s. A dead one needs another disk.%s", list(paths), p.whenTaken())
		problem.Command = p.rebuild("disk replace", paths[0], "NEW")
	}
	if problem.Advice != "" {
		problem.Advice = checkHosts(paths) + problem.Advice
	}
	p.add(problem)
}

// checkHosts is for disks on other hosts, where a link that is down is likelier than a death. It is empty if there are none.
func checkHosts(paths []string) string {
	var hosts []string
	for _, path := range paths {
		if host := location.HostOf(path); location.IsFar(path) && !location.IsFormer(path) && !slices.Contains(hosts, host) {
			hosts = append(hosts, host)
		}
	}
	switch len(hosts) {
	case 0:
		return ""
	case 1:
		return fmt.Sprintf("First check that the host %s is on, and the link to it. ", list(hosts))
	}
	return fmt.Sprintf("First check that the hosts %s are on, and the links to them. ", list(hosts))
}

func (p *pool) whenTaken() string {
	switch {
	case !p.config.AutoReplace || p.ReadOnly != "":
		return ""
	case p.MountPoint != "":
		return " An empty one mounted in its place is taken unasked; one elsewhere takes this command."
	}
	return " An empty one mounted in its place is taken at the next mount; one elsewhere takes this command."
}

func faulted(p *pool) {
	paths := p.Paths(func(d report.Disk) bool {
		return d.State == report.DiskFaulted && d.Cause != report.OlderTree && !d.Leaving
	})
	if len(paths) == 0 {
		return
	}
	advice := "Check its cable and free space, or replace it."
	if p.MountPoint != "" {
		advice += " To unmount it and check its filesystem, first run: " + p.command("disk offline", paths[0])
	}
	p.add(report.Problem{
		Kind: report.KindFaulted, Severity: report.Urgent, Disks: paths,
		Text: fmt.Sprintf("A write to %s failed.", list(paths)), Advice: advice, Command: p.job("disk replace", paths[0], "NEW"),
	})
}

func failing(p *pool) {
	for _, d := range p.Disks {
		if d.Failing && (d.State == report.DiskOnline || d.State == report.DiskRebuilding) {
			p.add(report.Problem{
				Kind: report.KindFailing, Severity: report.Urgent, Disks: []string{d.Path},
				Text:    fmt.Sprintf("%s is %s.", d.Path, d.Note()),
				Advice:  fmt.Sprintf("Replace %s while it still reads.", d.Path),
				Command: p.job("disk replace", d.Path, "NEW"),
			})
		}
	}
}
