package mount

import (
	"bytes"
	"os"
	"path/filepath"
	"testing"
)

func TestLogIsBoundedAndOutlivesItsDirectory(t *testing.T) {
	dir, log := filepath.Join(t.TempDir(), "index"), new(logFile)
	if err := log.openIn(dir); err != nil {
		t.Fatal(err)
	}
	if err := os.RemoveAll(dir); err != nil {
		t.Fatal(err)
	}
	line := bytes.Repeat([]byte("x"), maxLogBytes/4)
	for range 14 {
		if _, err := log.Write(line); err != nil {
			t.Fatal(err)
		}
	}
	for name, want := range map[string]int64{logName: maxLogBytes / 2, logName + ".1": maxLogBytes} {
		if info, err := os.Stat(filepath.Join(dir, name)); err != nil || info.Size() != want {
			t.Errorf("%s: %v, %v; want %d bytes", name, info, err, want)
		}
	}
}
