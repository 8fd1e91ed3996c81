package web

import (
	"strings"
	"testing"

	"crfs/cmd/crfs/internal/report"
)

func TestThePageAndTheMetricsShowDomains(t *testing.T) {
	for _, path := range []string{"/", "/metrics"} {
		if body := ask(t, serve(t, damagedPool), "GET", path, "").body; strings.Contains(body, "domain") {
			t.Errorf("%s tells of domains in a pool that has none", path)
		}
	}
	server := serve(t, func() report.Status {
		return report.Status{State: report.Degraded, DomainRedundancy: 1, Domains: []report.Domain{
			{Name: "pi", Kind: "host", Disks: []string{"a", "b"}, Online: 1}, {Name: markup, Kind: "host", Disks: []string{"c"}, Online: 1},
		}}
	})
	page := ask(t, server, "GET", "/", "").body
	wantAll(t, page, "pi (1 of 2 disks online)", "any 1 host may fail whole")
	if strings.Contains(page, `<img id=`) {
		t.Errorf("a name is markup in:\n%s", page)
	}
	wantAll(t, ask(t, server, "GET", "/metrics", "").body, "crfs_pool_redundancy_domains 1", `crfs_domain_disks_online{domain="pi",kind="host"} 1`)
}
