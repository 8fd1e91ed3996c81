// Package place checks that the directories which a pool uses keep out of each other's way.
package place

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"time"
)

const (
	maxLinks = 40 // as in the kernel
	patience = 2 * time.Second
)

// Real resolves the symlinks in an absolute path as far as it exists. It works on a dead mount
// point, and gives the path back unresolved if a hung disk is in the way.
func Real(path string) string {
	done := make(chan string, 1)
	go func() { done <- resolve(path, new(int)) }()
	select {
	case resolved := <-done:
		return resolved
	case <-time.After(patience):
		return path
	}
}

func resolve(path string, links *int) string {
	resolved := "/"
	for name := range strings.SplitSeq(path, "/") {
		next := filepath.Join(resolved, name)
		if target, err := os.Readlink(next); err == nil && *links < maxLinks {
			if *links++; !filepath.IsAbs(target) {
				target = resolved + "/" + target
			}
			next = resolve(target, links)
		}
		resolved = next
	}
	return resolved
}

// RealAll is Real for many paths at once.
func RealAll(paths []string) []string {
	resolved := make([]string, len(paths))
	var wg sync.WaitGroup
	for i, path := range paths {
		wg.Go(func() { resolved[i] = Real(path) })
	}
	wg.Wait()
	return resolved
}

// Within reports whether the clean path is dir or lies below it.
func Within(path, dir string) bool {
	return path == dir || strings.HasPrefix(path, strings.TrimSuffix(dir, "/")+"/")
}

// A Use is an absolute path, and what it is for.
type Use struct{ Role, Path string }

// Disks gives each path the role of a disk.
func Disks(paths ...string) (uses []Use) {
	for _, path := range paths {
		uses = append(uses, Use{"disk", path})
	}
	return uses
}

// Apart fails if any two of uses are one directory, or one lies inside the other.
func Apart(uses ...Use) error { return apart(uses, len(uses)) }

// ApartFrom is Apart for the pairs that include use.
func ApartFrom(use Use, others ...Use) error { return apart(append([]Use{use}, others...), 1) }

// Outside fails if use is one of others or lies inside one.
func Outside(use Use, others ...Use) error {
	paths := resolveUses(append([]Use{use}, others...))
	for i, other := range others {
		if Within(paths[0], paths[i+1]) {
			return clash(use, other, paths[0], paths[i+1])
		}
	}
	return nil
}

func resolveUses(uses []Use) []string {
	paths := make([]string, len(uses))
	for i, use := range uses {
		paths[i] = use.Path
	}
	return RealAll(paths)
}

func apart(uses []Use, first int) error {
	paths := resolveUses(uses)
	for i, a := range uses[:first] {
		for j := i + 1; j < len(uses); j++ {
			if err := clash(a, uses[j], paths[i], paths[j]); err != nil {
				return err
			}
		}
	}
	return nil
}

func clash(a, b Use, realA, realB string) error {
	switch {
	case a == b:
		return fmt.Errorf("the %s %q is given twice", a.Role, a.Path)
	case realA == realB:
		return fmt.Errorf("the %s %q and the %s %q are the same; give each its own", a.Role, a.Path, b.Role, b.Path)
	case Within(realA, realB):
		return fmt.Errorf("the %s %q lies inside the %s %q; they must not overlap", a.Role, a.Path, b.Role, b.Path)
	case Within(realB, realA):
		return clash(b, a, realB, realA)
	}
	return nil
}
