package loopdisk

import (
	"os"
	"testing"
)

// ForTest is Create in a temporary directory, destroyed when the test ends. If
// loop disks are not to be had it skips the test, or under CI=true fails it.
func ForTest(t testing.TB, sizes ...int64) *Set { return forTest(t, sizes, true) }

// RawForTest is ForTest for unformatted devices.
func RawForTest(t testing.TB, sizes ...int64) *Set { return forTest(t, sizes, false) }

func forTest(t testing.TB, sizes []int64, ext4 bool) *Set {
	t.Helper()
	if err := Available(); err != nil && os.Getenv("CI") != "true" {
		t.Skip(err)
	}
	set, err := CreateIn(nil, ext4, t.TempDir(), sizes...)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() {
		if err := set.Destroy(); err != nil {
			t.Error(err)
		}
	})
	return set
}
