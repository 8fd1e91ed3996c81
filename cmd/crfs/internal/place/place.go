// Package place checks that the directories which a pool uses keep out of each other's way.
package place

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"time"

	"crfs/internal/location"
	"crfs/internal/mounts"
)

const (
	maxLinks = 40 // as in the kernel
	patience = 2 * time.Second
)

// Real resolves the symlinks in an absolute path as far as it exists. It works on a dead mount
// point, and gives the path back unresolved if a hung disk is in the way, or it lies on another host.
func Real(path string) string {
	if location.IsFar(path) {
		return path
	}
	return patiently(path, func() string { return resolve(path, nil) })
}

// patiently returns what find does or, if a disk keeps that waiting, the fallback.
func patiently[T any](fallback T, find func() T) T {
	done := make(chan T, 1)
	go func() { done <- find() }()
	select {
	case found := <-done:
		return found
	case <-time.After(patience):
		return fallback
	}
}

// resolve adds the symlinks that it follows to links, unless that is nil.
func resolve(path string, links *[]string) string {
	if links == nil {
		links = new([]string)
	}
	resolved := "/"
	for name := range strings.SplitSeq(path, "/") {
		next := filepath.Join(resolved, name)
		if target, err := os.Readlink(next); err == nil && len(*links) < maxLinks {
			*links = append(*links, next)
			if !filepath.IsAbs(target) {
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
func Within(path, dir string) bool { return mounts.Within(path, dir) }

// A Use is an absolute path, and what it is for.
type Use struct{ Role, Path string }

// Disks gives each path the role of a disk.
func Disks(paths ...string) (uses []Use) {
	for _, path := range paths {
		uses = append(uses, Use{"disk", path})
	}
	return uses
}

// Apart fails if any two of uses are one directory, or one lies inside the other. It follows symlinks, and no mounts.
func Apart(uses ...Use) error { return apart(uses, len(uses)) }

// ApartFrom is Apart for the pairs that include use.
func ApartFrom(use Use, others ...Use) error { return apart(append([]Use{use}, others...), 1) }

// Outside fails if use is one of others or lies inside one, by whatever symlinks and mounts they are reached.
func Outside(use Use, others ...Use) error { return outside(mounts.Read(), use, others) }

func outside(table mounts.Table, use Use, others []Use) error {
	paths := resolveUses(append([]Use{use}, others...))
	layers := make([][]mounts.Spot, len(paths))
	var wg sync.WaitGroup
	for i, path := range paths {
		wg.Go(func() { layers[i] = patiently(nil, func() []mounts.Spot { return table.Layers(path) }) })
	}
	wg.Wait()
	for i, other := range others {
		if Within(paths[0], paths[i+1]) {
			return clash(use, other, paths[0], paths[i+1])
		}
		for _, dir := range layers[i+1] {
			if j := slices.IndexFunc(layers[0], func(s mounts.Spot) bool { return s.In(dir) }); j >= 0 {
				return fmt.Errorf("through another mount, %w", clash(use, other, layers[0][j].Inner, dir.Inner))
			}
		}
	}
	return nil
}

func resolveUses(uses []Use) []string {
	paths := make([]string, len(uses))
	for i, use := range uses {
		paths[i] = use.Path
		if location.IsBucket(use.Path) {
			continue // all have one host
		}
		if host := location.HostOf(use.Path); host != "" { // whoever logs in
			paths[i] = "host://" + host + location.PathOf(use.Path)
		}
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
