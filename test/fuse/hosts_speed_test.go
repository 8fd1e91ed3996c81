package fuse_test

import (
	"io"
	"os"
	"testing"
	"time"
)

// streamed says what writing a large file with its fsync, and then reading it cold, took at the mounting host's link.
type streamed struct {
	sent, received int64
	writing        time.Duration
	reading        time.Duration
}

func (p *farPool) stream(size int) (s streamed) {
	p.t.Helper()
	data := randomBytes(1, size)
	s.sent = p.trafficOf(func() {
		start := time.Now()
		check(p.t, writeDurably(p.path("large"), data))
		s.writing = time.Since(start)
	})[0].Sent
	p.remount()
	s.received = p.trafficOf(func() {
		start := time.Now()
		f, err := os.Open(p.path("large"))
		check(p.t, err)
		_, err = io.CopyBuffer(struct{ io.Writer }{io.Discard}, struct{ io.Reader }{f}, make([]byte, 128*kib))
		check(p.t, err)
		check(p.t, f.Close())
		s.reading = time.Since(start)
	})[0].Received
	return s
}

// Reads wait for seconds in the link's queue. Were that taken for a slow disk, they would be decoded from other shards too.
func TestALargeFileCrossesTheLinkOnce(t *testing.T) {
	t.Parallel()
	const size = 24 * mib
	p := onHosts(t, 3)
	p.init("--code", "rs").mount()
	check(t, p.net.Shape(100))
	if s := p.stream(size); s.sent > size*3/2*115/100 || s.received > size*115/100 {
		t.Errorf("sent %d bytes and received %d for a file of %d", s.sent, s.received, size)
	}
}

// BenchmarkLinksOf100Mbit gives the speeds of a large file as shares of the link's; for writing, of the link's over the code's overhead.
func BenchmarkLinksOf100Mbit(b *testing.B) {
	const size, bytesASecond = 192 * mib, 100e6 / 8
	for _, c := range []struct {
		name, code, tolerate string
		hosts                int
		overhead             float64
	}{{"rs2+1", "rs", "1", 3, 1.5}, {"clay4+2", "clay", "2", 6, 1.5}, {"mscr4+4", "mscr", "4", 8, 2}} {
		b.Run(c.name, func(b *testing.B) {
			p := onHosts(b, c.hosts)
			p.init("--code", c.code, "--tolerate", c.tolerate).mount()
			check(b, p.net.Shape(100))
			for b.Loop() {
				s := p.stream(size)
				b.ReportMetric(size*c.overhead/bytesASecond/s.writing.Seconds(), "write/link")
				b.ReportMetric(size/bytesASecond/s.reading.Seconds(), "read/link")
				b.ReportMetric(float64(s.sent)/size/c.overhead, "sent/coded")
				b.ReportMetric(float64(s.received)/size, "received/read")
			}
		})
	}
}
