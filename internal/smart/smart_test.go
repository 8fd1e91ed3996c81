package smart

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"
)

const device = "/dev/crfs-test"

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func fake(t *testing.T, script string) *Checker {
	path := filepath.Join(t.TempDir(), "smartctl")
	check(t, os.WriteFile(path, []byte("#!/bin/sh\n"+script), 0o700))
	return &Checker{Program: path, sysfs: t.TempDir()}
}

func ata(name string, raw int64) string {
	return fmt.Sprintf(`{"smart_status":{"passed":true},"ata_smart_attributes":{"table":[{"name":%q,"raw":{"value":%d}}]}}`, name, raw)
}

func TestVerdicts(t *testing.T) {
	const passed = `{"smart_status":{"passed":true},"temperature":{"current":38}}`
	for _, c := range []struct {
		exit         int
		output, want string
	}{
		{0, passed, "{good [] 38}"},
		{4, passed, "{good [] 38}"},
		{32 | 64 | 128, passed, "{good [] 38}"},
		{3, `{}`, "{asleep [] 0}"},
		{5, `{}`, "{unknown [the disk cannot say whether it sleeps"},
		{1, `usage`, "{unknown [smartctl: the command line was refused"},
		{2, `{"smartctl":{"messages":[{"string":"Permission denied"}]}}`, "{unknown [smartctl: Permission denied]"},
		{4, `{}`, "{unknown [smartctl: no health status (exit status 4)]"},
		{0, `not JSON`, "{unknown [smartctl's answer is not understood"},
		{8, `cut sho`, "{failing [overall health check failed]"},
		{0, `{"smart_status":{"passed":false}}`, "{failing [overall health check failed]"},
		{16, passed, "{failing [a pre-failure attribute is past its threshold] 38}"},
		{0, ata("Reallocated_Sector_Ct", 8), "{failing [reallocated sectors: 8]"},
		{64, ata("Current_Pending_Sector", 1), "{failing [pending sectors: 1]"},
		{0, ata("Offline_Uncorrectable", 2), "{failing [uncorrectable sectors: 2]"},
		{0, ata("Reallocated_Sector_Ct", 2000<<32), "{good"},
		{0, ata("Raw_Read_Error_Rate", 123456), "{good"},
		{0, `{"smart_status":{"passed":true},"scsi_grown_defect_list":3}`, "{failing [reallocated sectors: 3]"},
		{0, `{"nvme_smart_health_information_log":{"critical_warning":4}}`, "{failing [NVMe critical warning: reliability is degraded]"},
	} {
		checker := fake(t, fmt.Sprintf("echo '%s'; exit %d", c.output, c.exit))
		if got := fmt.Sprint(checker.Check(t.Context(), device)); !strings.HasPrefix(got, c.want) {
			t.Errorf("exit %d with %s: got %s, want %s", c.exit, c.output, got, c.want)
		}
	}
}

func TestNoVerdictWithoutAnAnswer(t *testing.T) {
	hung := fake(t, "exec sleep 600")
	hung.Timeout = 50 * time.Millisecond
	stuck := fake(t, "exit 8")
	stuck.running.Store(device, true)
	for want, report := range map[string]Report{
		"not installed":     (&Checker{Program: t.TempDir() + "/none"}).Check(t.Context(), device),
		"in time":           hung.Check(t.Context(), device),
		"has not ended":     stuck.Check(t.Context(), device),
		"signal":            fake(t, "kill -9 $$").Check(t.Context(), device),
		"not a disk device": fake(t, "exit 8").Check(t.Context(), "--scan"),
	} {
		if report.Verdict != Unknown || !strings.Contains(report.Reasons[0], want) {
			t.Errorf("got %v, want unknown: %s", report, want)
		}
	}
}

func TestAsksTheWholeDiskWithoutWakingIt(t *testing.T) {
	checker := fake(t, `echo "$@" >"$0.args"`)
	t.Chdir(checker.sysfs)
	for _, dir := range []string{"class/block", "sata/device", "sata/sata1", "usb", "luks/slaves"} {
		check(t, os.MkdirAll(dir, 0o700))
	}
	check(t, os.WriteFile("sata/device/vendor", []byte("ATA     \n"), 0o600))
	check(t, os.WriteFile("sata/sata1/partition", nil, 0o600))
	for link, target := range map[string]string{
		"class/block/sata1": "sata/sata1", "class/block/usb": "usb", "class/block/luks": "luks", "luks/slaves/sata1": "sata/sata1",
	} {
		check(t, os.Symlink("../../"+target, link))
	}
	for name, want := range map[string]string{"sata1": "-d sat /dev/sata", "luks": "-d sat /dev/sata", "usb": "/dev/usb"} {
		checker.Check(t.Context(), "/dev/"+name)
		if got, err := os.ReadFile(checker.Program + ".args"); string(got) != "--json -H -A -n standby,3,5 "+want+"\n" {
			t.Errorf("%s: ran with %q, %v", name, got, err)
		}
	}
}
