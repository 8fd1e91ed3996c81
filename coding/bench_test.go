package coding

import (
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/klauspost/reedsolomon"
)

var benchSpecs = []Spec{
	{Kind: RS, N: 6, K: 4},
	{Kind: MSCR, N: 4, K: 2},
	{Kind: MSCR, N: 8, K: 4},
	{Kind: MSCR, N: 12, K: 6},
	{Kind: Clay, N: 6, K: 4},
	{Kind: Clay, N: 10, K: 8},
	{MBCR, 6, 3, 4, 2},
	{MBCR, 12, 10, 10, 2},
}

// A job is a plan, and the same work on as much data for reedsolomon.
type job func(c *Code, baseline reedsolomon.Encoder, shards [][]byte) (*Plan, func() error)

func encodeJob(c *Code, baseline reedsolomon.Encoder, shards [][]byte) (*Plan, func() error) {
	return c.Encode(), func() error { return baseline.Encode(shards) }
}

// readJob recovers the data of the lost shards as a degraded read does.
func readJob(lost Set) job {
	return func(c *Code, baseline reedsolomon.Encoder, shards [][]byte) (*Plan, func() error) {
		want := slices.DeleteFunc(c.subs(lost), func(s Sub) bool { return !c.isSource(s) })
		return must(c.Read(want, ^lost)), reconstruct(baseline, shards, lost)
	}
}

// decodeJob rebuilds the lost data shards by plain decoding.
func decodeJob(lost Set) job {
	return func(c *Code, baseline reedsolomon.Encoder, shards [][]byte) (*Plan, func() error) {
		return must(c.Repair(lost, ^lost, Decode)), reconstruct(baseline, shards, lost)
	}
}

func reconstruct(baseline reedsolomon.Encoder, shards [][]byte, lost Set) func() error {
	missing := lost.list()
	return func() error {
		for _, shard := range missing {
			shards[shard] = shards[shard][:0]
		}
		return baseline.ReconstructData(shards)
	}
}

// BenchmarkRatio runs each code and klauspost/reedsolomon in turns, on one core,
// at the same n and k and on equally many bytes of data. "ratio" is our speed
// over theirs, by the median of the turns; "GB/s" counts the stripe's data.
func BenchmarkRatio(b *testing.B) {
	jobs := []struct {
		name string
		job  job
	}{{"encode", encodeJob}, {"read1", readJob(setOf(0))}, {"read2", readJob(setOf(0, 1))}, {"decode2", decodeJob(setOf(0, 1))}}
	for _, spec := range benchSpecs {
		whole := 4 << 20 / spec.Alpha() &^ 4095
		for _, j := range jobs {
			for _, size := range []struct {
				name  string
				bytes int
			}{{"4KiB", 4 << 10}, {"128KiB", 128 << 10}, {"stripe", whole}} {
				b.Run(fmt.Sprintf("%v%d+%d/%s/%s", spec.Kind, spec.K, spec.Tolerance(), j.name, size.name), func(b *testing.B) {
					race(b, spec, j.job, size.bytes)
				})
			}
		}
	}
}

func race(b *testing.B, spec Spec, j job, size int) {
	baseline := must(reedsolomon.New(spec.K, spec.Tolerance(), reedsolomon.WithMaxGoroutines(1)))
	plan, theirs := j(must(New(spec)), baseline, garbage(spec.N, size*spec.Sources()/spec.K, 1))
	in, out := garbage(len(plan.Inputs()), size, 2), garbage(len(plan.Outputs()), size, 3)
	data := size * spec.Sources()
	repeats := max(2, 4<<20/data)
	plan.Run(in, out)
	var ratios, speeds []float64
	for b.Loop() {
		start := time.Now()
		for range repeats {
			plan.Run(in, out)
		}
		ours := time.Since(start)
		for range repeats {
			if err := theirs(); err != nil {
				b.Fatal(err)
			}
		}
		ratios = append(ratios, float64(time.Since(start)-ours)/float64(ours))
		speeds = append(speeds, float64(repeats*data)/float64(ours))
	}
	b.ReportMetric(0, "ns/op")
	b.ReportMetric(median(ratios), "ratio")
	b.ReportMetric(median(speeds), "GB/s")
}

func median(samples []float64) float64 {
	slices.Sort(samples)
	return samples[len(samples)/2]
}

// BenchmarkDegradedBlock is all that coding adds to a degraded read of 4 KiB.
func BenchmarkDegradedBlock(b *testing.B) {
	spec, want := Spec{Kind: Clay, N: 6, K: 4}, []Sub{{0, 5}}
	in, out := garbage(spec.Sources(), 4<<10, 1), garbage(1, 4<<10, 2)
	b.ReportAllocs()
	for b.Loop() {
		plan := must(must(New(spec)).Read(want, ^setOf(0)))
		plan.Run(in[:len(plan.Inputs())], out)
	}
}

// BenchmarkPlanning builds plans of the default and the largest shapes, past the cache.
func BenchmarkPlanning(b *testing.B) {
	for _, spec := range append([]Spec{{Kind: Clay, N: 6, K: 4}}, largestShapes...) {
		c, lost := must(New(spec)), firstShards(spec.Tolerance())
		for _, task := range []struct {
			name string
			run  func()
		}{
			{"new", func() { newCode(spec) }},
			{"encode", func() { c.planEncode() }},
			{"read", func() { c.planRead([]Sub{{0, 0}}, firstShards(spec.N).Without(0)) }},
			{"repair", func() { c.draftRepair(lost, firstShards(spec.N)&^lost, Auto).compile() }},
		} {
			b.Run(fmt.Sprintf("%v/%s", spec, task.name), func(b *testing.B) {
				for b.Loop() {
					task.run()
				}
			})
		}
	}
}
