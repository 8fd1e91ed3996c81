package web

import (
	"maps"
	"net/http"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promhttp"

	"crfs/cmd/crfs/internal/report"
)

func serveMetrics(w http.ResponseWriter, r *http.Request, s report.Status) {
	registry := prometheus.NewRegistry()
	registry.MustRegister(sample(s))
	promhttp.HandlerFor(registry, promhttp.HandlerOpts{DisableCompression: true}).ServeHTTP(w, r)
}

// A sample is a prometheus.Collector of one status.
type sample report.Status

// Describe describes nothing, as the metrics come and go with the disks and the work.
func (sample) Describe(chan<- *prometheus.Desc) {}

// Collect sends every metric.
func (s sample) Collect(out chan<- prometheus.Metric) {
	m := metrics{out: out}
	s.collectPool(m)
	s.collectIO(m)
	// Prometheus refuses a whole scrape for one repeated series.
	disks := map[[2]string]bool{}
	for _, d := range s.Disks {
		if key := [2]string{report.Safe(d.ID), report.Safe(d.Path)}; !disks[key] {
			disks[key] = true
			collectDisk(m.with("id", d.ID).with("path", d.Path), d)
		}
	}
	for _, f := range s.Folders {
		collectFolder(m.with("path", report.Quote(f.Path)), f) // quoting keeps any two apart
	}
	for _, b := range s.Backups {
		collectBackup(m.with("name", b.Name), b)
	}
	for kind, w := range workByKind(s.Work) {
		collectWork(m.with("kind", kind), w)
	}
}

func (s sample) collectPool(m metrics) {
	m.with("pool", s.Pool).with("code", s.Code).gauge("pool_info", "The pool's id and the code of new stripes.", 1)
	for _, state := range []report.State{report.Healthy, report.Degraded, report.Rebuilding, report.Damaged, report.Unavailable, report.Detached} {
		m.with("state", string(state)).flag("pool_state", "1 for the state that the pool is in.", s.State == state)
	}
	m.flag("pool_read_only", "1 while the pool refuses writes.", s.ReadOnly != "")
	m.gauge("pool_tolerance_disks", "Losses that the weakest stripe's code survives.", int64(s.Tolerance))
	m.gauge("pool_redundancy_disks", "Disks that may still fail; negative once data is unreadable.", int64(s.Redundancy))
	m.gauge("pool_redundancy_devices", "Whole devices that may still fail, which is fewer if disks share one.", int64(s.DeviceRedundancy))
	m.flag("pool_paused", "1 while background work is paused.", s.Paused)
	m.gauge("pool_capacity_bytes", "Usable space.", s.Capacity)
	m.gauge("pool_used_bytes", "Usable space in use.", s.Used)
	m.gauge("pool_free_bytes", "Usable space that is free.", s.Free)
	m.gauge("snapshots", "Snapshots.", int64(s.Snapshots.Count))
	m.gauge("snapshots_held_bytes", "Used space that only snapshots hold.", s.Snapshots.HeldBytes)
	m.gauge("stripes", "Live stripes.", s.Stripes.Total)
	m.gauge("stripes_degraded", "Readable stripes that lack a shard.", s.Stripes.Degraded)
	m.gauge("stripes_unreadable", "Stripes that lack too many shards to be read.", s.Stripes.Unreadable)
	m.gauge("damaged_files", "Files that cannot be read in full.", s.DamagedCount)
	if len(s.Domains) > 0 {
		m.gauge("pool_redundancy_domains", "Whole domains that may still fail.", int64(s.DomainRedundancy))
	}
	for _, d := range s.Domains {
		m.with("domain", d.Name).with("kind", d.Kind).gauge("domain_disks", "Members in the domain.", int64(len(d.Disks)))
		m.with("domain", d.Name).with("kind", d.Kind).gauge("domain_disks_online", "Members in the domain that are online.", int64(d.Online))
	}
	if s.Fast != nil {
		m.flag("pool_resting", "1 while the hard disks take no changes.", s.Resting)
		m.gauge("pool_unsettled_bytes", "Changes that only the fast disks hold.", s.Unsettled)
	}
	if !s.UnsettledSince.IsZero() {
		m.gauge("pool_unsettled_since_timestamp_seconds", "When the first of those changes was made.", s.UnsettledSince.Unix())
	}
	if scrub := s.LastScrub; scrub != nil {
		m.gauge("scrub_finished_timestamp_seconds", "When the last scrub finished.", scrub.Finished.Unix())
		m.gauge("scrub_faults_found", "Faults that the last scrub found.", scrub.Found)
		m.gauge("scrub_faults_healed", "Faults that the last scrub healed.", scrub.Healed)
	}
}

func (s sample) collectIO(m metrics) {
	m.counter("user_read_bytes_total", "Bytes read from files.", s.IO.UserRead)
	m.counter("user_written_bytes_total", "Bytes written to files.", s.IO.UserWritten)
	m.counter("member_read_bytes_total", "Bytes read from the members.", s.IO.MemberRead)
	m.counter("member_written_bytes_total", "Bytes written to the members.", s.IO.MemberWritten)
	if b := s.Buckets; b != nil {
		for kind, n := range map[string]int64{"get": b.Gets, "put": b.Puts, "list": b.Lists, "delete": b.Deletes} {
			m.with("kind", kind).counter("bucket_requests_total", "Requests to buckets, retries included.", n)
		}
		m.counter("bucket_retries_total", "Requests to buckets that were made again.", b.Retries)
		m.counter("bucket_received_bytes_total", "Bytes received from buckets.", b.Received)
		m.counter("bucket_sent_bytes_total", "Bytes sent to buckets.", b.Sent)
	}
}

func collectFolder(m metrics, f report.SetFolder) {
	m.gauge("folder_redundancy_disks", "Disks that may still fail before a file of the folder is lost.", int64(f.Redundancy))
	m.gauge("folder_used_bytes", "Data of the folder's live files.", f.Used)
	m.gauge("folder_free_bytes", "Data that the folder can still take, within its quota.", f.Free)
}

func collectBackup(m metrics, b report.Backup) {
	m.gauge("backup_age_seconds", "Time since the last whole run began, or since the backup was added.", b.Age)
	m.flag("backup_stale", "1 for a backup that is older than its stale_after.", b.Stale)
	m.flag("backup_failed", "1 for a backup whose last try failed.", b.Failure != "")
	m.flag("backup_in_use", "1 while the backup is open, and may not be unplugged.", b.State == report.BackupRunning || b.State == report.BackupVerifying)
	m.gauge("backup_unreadable_files", "Files that the pool could not read for the last run.", b.Unreadable)
	m.gauge("backup_faults", "Faults that the last verify found.", b.Faults)
	if !b.LastRun.IsZero() {
		m.gauge("backup_last_run_timestamp_seconds", "When the last whole run began.", b.LastRun.Unix())
		m.gauge("backup_free_bytes", "Usable space that the backup had left.", b.Free)
	}
}

func collectDisk(m metrics, d report.Disk) {
	m.with("state", string(d.State)).gauge("disk_state", "1, labelled with the disk's state.", 1)
	m.with("device", d.Device).with("model", d.Model).with("serial", d.Serial).gauge("disk_info", "1, labelled with the drive under the disk.", 1)
	m.flag("disk_failing", "1 for a disk that shows signs of failing.", d.Failing)
	m.gauge("disk_size_bytes", "Size of the disk's filesystem.", d.Size)
	m.gauge("disk_free_bytes", "Free space on the disk's filesystem.", d.Free)
	m.gauge("disk_held_bytes", "Bytes of the pool on the disk.", d.Held)
	for kind, n := range map[string]int64{"read": d.ReadErrors, "write": d.WriteErrors, "checksum": d.ChecksumErrors} {
		m.with("kind", kind).counter("disk_errors_total", "Errors counted against the disk.", n)
	}
	m.send("disk_latency_seconds", "Recent time for a call to the disk.", prometheus.GaugeValue, d.LatencyMillis/1000)
	if d.Temperature != 0 {
		m.gauge("disk_temperature_celsius", "Temperature, from SMART.", int64(d.Temperature))
	}
}

func workByKind(work []report.Work) map[string]report.Work {
	sums := map[string]report.Work{}
	for _, w := range work {
		sum := sums[w.Kind]
		sums[w.Kind] = report.Work{
			Done: sum.Done + w.Done, Total: sum.Total + w.Total, SecondsLeft: max(sum.SecondsLeft, w.SecondsLeft),
			Read: sum.Read + w.Read, DecodeRead: sum.DecodeRead + w.DecodeRead, Traffic: sum.Traffic + w.Traffic,
		}
	}
	return sums
}

func collectWork(m metrics, w report.Work) {
	m.gauge("work_done_bytes", "Progress of running work.", w.Done)
	m.gauge("work_size_bytes", "Size of running work.", w.Total)
	m.gauge("work_read_bytes", "Bytes that running work has read from the members.", w.Read)
	m.gauge("work_decode_read_bytes", "Bytes that plain decoding would have read.", w.DecodeRead)
	m.gauge("work_traffic_bytes", "Bytes that reached the newcomers.", w.Traffic)
	m.gauge("work_remaining_seconds", "Estimated time left; 0 when unknown.", w.SecondsLeft)
}

// metrics sends samples that share labels.
type metrics struct {
	out    chan<- prometheus.Metric
	labels prometheus.Labels
}

// with makes the value Safe, as a label must be UTF-8 and a path need not be.
func (m metrics) with(label, value string) metrics {
	labels := prometheus.Labels{label: report.Safe(value)}
	maps.Copy(labels, m.labels)
	return metrics{out: m.out, labels: labels}
}

func (m metrics) send(name, help string, kind prometheus.ValueType, value float64) {
	m.out <- prometheus.MustNewConstMetric(prometheus.NewDesc("crfs_"+name, help, nil, m.labels), kind, value)
}

func (m metrics) gauge(name, help string, value int64) {
	m.send(name, help, prometheus.GaugeValue, float64(value))
}

func (m metrics) counter(name, help string, value int64) {
	m.send(name, help, prometheus.CounterValue, float64(value))
}

func (m metrics) flag(name, help string, isSet bool) {
	if isSet {
		m.gauge(name, help, 1)
	} else {
		m.gauge(name, help, 0)
	}
}
