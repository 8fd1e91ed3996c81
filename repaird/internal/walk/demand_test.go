package walk

import (
	"testing"
	"time"

	"crfs/fs"
)

func TestWorkGivesWayOnlyToUsersWhoWait(t *testing.T) {
	for share, want := range map[time.Duration]bool{2: true, 20: false} {
		var d demand
		var got bool
		start := time.Unix(1e9, 0)
		for elapsed := time.Duration(0); elapsed < 3*time.Second; elapsed += 100 * time.Millisecond {
			now := start.Add(elapsed)
			got = d.update(now, fs.Activity{Last: now, Waited: elapsed / share})
		}
		if got != want {
			t.Errorf("users wait 1/%d of the time, and giving way is %v", share, got)
		}
		if d.update(start.Add(4*time.Second), fs.Activity{Last: start, Waited: time.Hour}) {
			t.Error("work gives way to users who have left")
		}
	}
}
