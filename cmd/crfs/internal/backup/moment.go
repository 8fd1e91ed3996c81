package backup

import (
	"os"
	"strings"
	"sync"
	"time"

	"golang.org/x/sys/unix"
)

// A moment is an instant by both of the host's clocks. Anyone can set the one, and the other starts anew at each boot.
type moment struct {
	Wall   time.Time     `json:"wall"`
	Boot   string        `json:"boot,omitempty"`
	Uptime time.Duration `json:"uptime,omitempty"`
}

var bootID = sync.OnceValue(func() string {
	id, _ := os.ReadFile("/proc/sys/kernel/random/boot_id") // without one, only the wall clock counts
	return strings.TrimSpace(string(id))
})

func now() moment {
	var ts unix.Timespec
	_ = unix.ClockGettime(unix.CLOCK_BOOTTIME, &ts) // every kernel that has FUSE has it
	return moment{time.Now().Round(0), bootID(), time.Duration(ts.Nano())}
}

func (m moment) IsZero() bool { return m.Wall.IsZero() }

// measured returns the time since an earlier moment of the same boot, and else 0.
func (m moment) measured(earlier moment) time.Duration {
	if m.Boot == "" || m.Boot != earlier.Boot {
		return 0
	}
	return max(m.Uptime-earlier.Uptime, 0)
}

// since errs towards more, so that a clock that is behind neither puts off a run nor hides a stale backup for good.
func (m moment) since(earlier moment) time.Duration {
	least := m.measured(earlier)
	if wall := m.Wall.Sub(earlier.Wall); wall >= 0 || least > 0 {
		return max(wall, least)
	}
	return m.Uptime
}
