// Package sim is the crash simulation, and holds only tests: the real
// filesystem, store and repair daemon run on simulated disks, beside a model of
// what the files should be. A seed decides everything. See docs/dev/testing.md.
package sim
