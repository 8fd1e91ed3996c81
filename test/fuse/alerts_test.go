package fuse_test

import (
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"crfs/test/output"
)

func TestSMARTAlertsOnWhatChanges(t *testing.T) {
	t.Parallel()
	p := onLoops(t, 2, 64*mib).init().logAlerts()
	p.set(fmt.Sprintf("smart.types = [%q]", p.disks[1]+"=usbjmicron"))
	answer := filepath.Join(p.dir, "answer")
	script := fmt.Sprintf("#!/bin/sh\ncase \"$*\" in *usbjmicron*) cat %q;; *) exit 2;; esac\n", answer)
	// Written by a child, so that no parallel test's fork holds it open when it is run.
	tool(t, "sh", "-c", `printf %s "$1" > "$2" && chmod +x "$2"`, "sh", script, filepath.Join(p.dir, "smartctl"))
	p.env = append(p.env, "PATH="+p.dir+":"+os.Getenv("PATH"))
	var alerts []string
	for _, step := range []struct {
		passed  bool
		defects int
		verdict string
		alert   bool
	}{{true, 1, "worn", false}, {true, 2, "failing", true}, {true, 2, "failing", false}, {false, 2, "failing", true}} {
		text := fmt.Sprintf(`{"smart_status":{"passed":%v},"scsi_grown_defect_list":%d}`, step.passed, step.defects)
		check(t, os.WriteFile(answer, []byte(text), 0o644))
		p.mount()
		p.waitStatus(step.verdict, func(s output.Status) bool { return rowOf(s, p.disks[1], output.DiskOnline).SMART == step.verdict })
		if step.alert {
			alerts = append(alerts, "disk_failing "+p.disks[1])
		}
		p.expectAlerts(alerts...)
		p.unmount()
	}
	p.expectAlerts(alerts...)
}

func TestAlertTestSpeaksEachFormAndShowsARefusal(t *testing.T) {
	t.Parallel()
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if body, err := io.ReadAll(r.Body); err != nil || !strings.Contains(string(body), `"`+r.URL.Path[1:]+`":`) {
			http.Error(w, "the field is missing", http.StatusBadRequest)
		}
	}))
	defer server.Close()
	try := func(format, field string) result {
		file := filepath.Join(t.TempDir(), "nas.toml")
		check(t, os.WriteFile(file, fmt.Appendf(nil, "disks = ['a', 'b']\nalert.format = %q\nalert.webhook = '%s/%s'\n", format, server.URL, field), 0o644))
		return execute(t, nil, crfsBinary, "alert", "test", "-c", file)
	}
	for format, field := range map[string]string{"discord": "content", "slack": "text", "gotify": "message"} {
		try(format, field).exits(exitOK).says("sent")
	}
	try("ntfy", "text").exits(exitFailed).says("400", "the field is missing")
}
