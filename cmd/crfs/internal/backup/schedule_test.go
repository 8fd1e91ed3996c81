package backup

import (
	"bytes"
	"reflect"
	"strings"
	"testing"
	"time"

	"crfs/cmd/crfs/internal/config"
)

func TestWhenARunIsDue(t *testing.T) {
	const day = 24 * time.Hour
	at := moment{time.Date(2026, 5, 1, 0, 0, 0, 0, time.UTC), "this boot", 10 * day}
	ago := func(d time.Duration) moment { return moment{at.Wall.Add(-d), at.Boot, at.Uptime - d} }
	here, away := sight{known: true, here: true}, sight{known: true}
	one, recent, old := []sight{here}, record{Ran: ago(time.Hour)}, record{Ran: ago(2 * day)}
	for name, c := range map[string]struct {
		plan   plan
		record record
		due    bool
	}{
		"it has just run":               {plan{disks: one}, recent, false},
		"a day has passed":              {plan{disks: one}, old, true},
		"it is away":                    {plan{disks: []sight{away}}, old, false},
		"it was just added":             {plan{disks: one}, record{Added: ago(time.Minute)}, false},
		"nobody has run it since":       {plan{disks: one}, record{Added: ago(time.Hour)}, true},
		"it was mounted":                {plan{disks: one, arrived: at}, recent, true},
		"its other disk may follow":     {plan{disks: []sight{here, away}, arrived: ago(time.Second)}, old, false},
		"its other disk has not":        {plan{disks: []sight{here, away}, arrived: ago(time.Minute)}, recent, true},
		"a crash cut its run short":     {plan{disks: one}, record{Ran: recent.Ran, Unfinished: true}, true},
		"it has just failed":            {plan{disks: one, tried: ago(time.Minute), misses: 1}, old, false},
		"it failed a while ago":         {plan{disks: one, tried: ago(time.Hour), misses: 1}, old, true},
		"it keeps failing":              {plan{disks: one, tried: ago(time.Hour), misses: 99}, old, false},
		"the clock was set back":        {plan{disks: one}, record{Ran: moment{at.Wall.Add(99 * day), at.Boot, at.Uptime - 2*day}}, true},
		"so it was, just after the run": {plan{disks: one}, record{Ran: moment{at.Wall.Add(99 * day), at.Boot, at.Uptime - time.Hour}}, false},
		"it was ahead at the last boot": {plan{disks: one}, record{Ran: moment{at.Wall.Add(99 * day), "another", time.Hour}}, true},
	} {
		if due := c.plan.due(c.record, config.Default().Backup("any"), 30*time.Second, at); due != c.due {
			t.Errorf("%s: due is %v", name, due)
		}
		if c.plan.due(c.record, config.Backup{}, 0, at) {
			t.Errorf("%s: it is due though it never is", name)
		}
	}
}

type notes map[string][]byte

func (n notes) Note(name string) []byte { return n[name] }

func (n notes) SetNote(name string, value []byte) error {
	n[name] = value
	return nil
}

func TestTheLargestRecordsFitTheirNote(t *testing.T) {
	at := moment{time.Unix(1<<33, 1).UTC(), strings.Repeat("b", 36), 1 << 62}
	r := record{
		Definition: Definition{Name: strings.Repeat("n", 32), Pool: strings.Repeat("1", 32), Disks: []string{"/d"}, Secret: make([]byte, 64)},
		Added:      at, Ran: at, Verified: at, Failure: strings.Repeat("f", maxFailure), Named: firstOf(strings.Split(strings.Repeat("\xff", 1000), "")),
	}
	for next := r.Definition; next.check() == nil; next.Folders = append(next.Folders, bytes.Repeat([]byte{0xff}, 20)) {
		r.Definition = next
	}
	var want []record
	for range Max {
		want = append(want, r)
	}
	pool := notes{}
	if err := save(pool, want); err != nil {
		t.Fatal(err)
	}
	if got, err := load(pool); err != nil || !reflect.DeepEqual(got, want) {
		t.Errorf("got %+v (%v)", got, err)
	}
}
