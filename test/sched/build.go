package sched

import (
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
)

// An edit replaces text in a file, for one build. The file itself stays as it is.
type edit struct{ file, old, new string }

// goEdits take chance out of Go itself, so that they hold for whatever the product and its libraries do.
var goEdits = []edit{
	// Without its monitor thread, one processor runs goroutines first come, first served, and preempts none.
	{"runtime/proc.go", `const haveSysmon = GOARCH != "wasm"`, `const haveSysmon = false`},
	// A mutex changes its order for a waiter that has starved by the real clock.
	{"internal/sync/mutex.go", "starvationThresholdNs = 1e6", "starvationThresholdNs = 1 << 62"},
	// A disk call takes time while locks are held, so the clock must go on while others wait for them.
	{"runtime/runtime2.go", "var isIdleInSynctest = [len(waitReasonStrings)]bool{", `var isIdleInSynctest = [len(waitReasonStrings)]bool{
		waitReasonSyncMutexLock: true, waitReasonSyncRWMutexLock: true, waitReasonSyncRWMutexRLock: true,`},

	// The order of maps, of a select's cases and of timers that are due together all come from one fixed sequence.
	{"runtime/rand.go", "func rand() uint64 {", `func rand() uint64 {
		if getg().bubble != nil {
			return nextFixed()
		}`},
	{"runtime/rand.go", "// mrandinit initializes", `var fixedState uint64

		//go:nosplit
		func nextFixed() uint64 {
			fixedState += 0xa0761d6478bd642f
			hi, lo := math.Mul64(fixedState, fixedState^0xe7037ed1a0b428db)
			return hi ^ lo
		}

		// mrandinit initializes`},
	{"runtime/alg.go", "bootstrapRand()", "(uint64(i+1) * 0x9e3779b97f4a7c15)"},
	{"runtime/select.go", "cheaprandn(", "randn("},
	{"runtime/time.go", "t.rand = cheaprand()", "t.rand = uint32(nextFixed())"},

	// A context ends its children in the order of a map, which past eight depends on their addresses.
	{"context/context.go", "import (", `import ("maps"; "slices"`},
	{"context/context.go", "children map[canceler]struct{}", "born int; crowded bool; children map[canceler]int"},
	{"context/context.go", "make(map[canceler]struct{})", "make(map[canceler]int)"},
	{"context/context.go", "p.children[child] = struct{}{}", "p.born++; p.children[child] = p.born; p.crowded = p.crowded || len(p.children) > 8"},
	{"context/context.go", "for child := range c.children {", `children := slices.Collect(maps.Keys(c.children))
		if c.crowded {
			slices.SortFunc(children, func(a, b canceler) int { return c.children[a] - c.children[b] })
		}
		for _, child := range children {`},

	// Locks tell the scheduler who takes and releases them.
	{"sync/mutex.go", "import (", `import ("internal/runtime/sys"`},
	{"sync/mutex.go", "func (m *Mutex) Lock() {", "var Point = func(uintptr) {}\nfunc (m *Mutex) Lock() { Point(sys.GetCallerPC())"},
	{"sync/mutex.go", "func (m *Mutex) Unlock() {", "func (m *Mutex) Unlock() { defer Point(sys.GetCallerPC())"},
	{"sync/rwmutex.go", "import (", `import ("internal/runtime/sys"`},
	{"sync/rwmutex.go", "Unlock() {\n", "Unlock() { defer Point(sys.GetCallerPC())\n"},
}

var moduleEdits = []edit{
	{"test/sched/sched.go", "var atLock *func(caller uintptr)", "var atLock = &sync.Point"},
	// Files take their times from the kernel's clock if they can.
	{"fs/fs.go", "if unix.ClockGettime(", "if true || unix.ClockGettime("},
	// Hints wait in the real kernel. The daemon looks at its disks every second without them.
	{"repaird/internal/watch/hints.go", "hints := clock.NewSignal()", "hints := clock.NewSignal(); if true { return hints }"},
	// A lease goes by the kernel's clock, and the hosts of a repair meet on the kernel's network.
	{"internal/remote/lease.go", "uint64(t.Nano())", "uint64(time.Now().UnixNano())"},
	{"blockstore/internal/peer/tls.go", "import (", `import ("crfs/test/sched"`},
	{"blockstore/internal/peer/tls.go", `net.ListenTCP("tcp", `, "sched.TCP.Listen("},
	{"blockstore/internal/peer/fetch.go", "import (", `import ("crfs/test/sched"`},
	{"blockstore/internal/peer/fetch.go", `dialer.DialContext(ctx, "tcp", c.Addr.String())`, "sched.TCP.Dial(ctx, dialer.LocalAddr.(*net.TCPAddr), c.Addr)"},
}

// A Binary holds the tests of a package, built so that Run can schedule them.
type Binary string

// Build compiles the tests of the package in the working directory, and keeps its files in dir.
func Build(dir string) (Binary, error) {
	out, err := exec.Command("go", "env", "GOROOT", "GOMOD").Output()
	if err != nil {
		return "", fmt.Errorf("go env: %w", err)
	}
	goRoot, goMod, _ := strings.Cut(strings.TrimSpace(string(out)), "\n")
	flags := []string{"test", "-c", "-vet=off", "-race=false"}
	// Go refuses to overlay a toolchain that it has downloaded, unless that is reached by another path.
	if strings.Contains(goRoot, "golang.org/toolchain@") {
		link := filepath.Join(dir, "go")
		if err := os.Symlink(goRoot, link); err != nil {
			return "", err
		}
		goRoot, flags = link, append(flags, "-trimpath")
	}
	texts := map[string]string{}
	if err := apply(texts, filepath.Join(goRoot, "src"), goEdits); err != nil {
		return "", err
	}
	if err := apply(texts, filepath.Dir(goMod), moduleEdits); err != nil {
		return "", err
	}
	overlay, err := writeOverlay(dir, texts)
	if err != nil {
		return "", err
	}
	binary := filepath.Join(dir, "scheduled.test")
	build := exec.Command(filepath.Join(goRoot, "bin", "go"), append(flags, "-overlay", overlay, "-o", binary)...)
	build.Env = append(os.Environ(), "CGO_ENABLED=0", "GOROOT="+goRoot, "GOTOOLCHAIN=local")
	if out, err := build.CombinedOutput(); err != nil {
		return "", fmt.Errorf("%v: %w\n%s", build, err, out)
	}
	return Binary(binary), nil
}

// apply makes the edits in texts, which holds files by their paths.
func apply(texts map[string]string, root string, edits []edit) error {
	for _, e := range edits {
		path := filepath.Join(root, e.file)
		if texts[path] == "" {
			text, err := os.ReadFile(path)
			if err != nil {
				return err
			}
			texts[path] = string(text)
		}
		if !strings.Contains(texts[path], e.old) {
			return fmt.Errorf("%s no longer has %q: bring the edit in test/sched/build.go up to date", path, e.old)
		}
		texts[path] = strings.ReplaceAll(texts[path], e.old, e.new)
	}
	return nil
}

func writeOverlay(dir string, texts map[string]string) (path string, err error) {
	replace := map[string]string{}
	for original, text := range texts {
		replace[original] = filepath.Join(dir, fmt.Sprint(len(replace), ".go"))
		if err := os.WriteFile(replace[original], []byte(text), 0o600); err != nil {
			return "", err
		}
	}
	list, err := json.Marshal(struct{ Replace map[string]string }{replace})
	if err != nil {
		return "", err
	}
	path = filepath.Join(dir, "overlay.json")
	return path, os.WriteFile(path, list, 0o600)
}

// Command returns a process for one call of Run. It has one processor, and collects garbage only when told to.
func (b Binary) Command(args ...string) *exec.Cmd {
	cmd := exec.Command(string(b), args...)
	cmd.Env = append(os.Environ(), "GOMAXPROCS=1", "GOGC=off", "GOMEMLIMIT=off")
	return cmd
}
