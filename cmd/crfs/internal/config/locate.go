package config

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"os/user"
	"path/filepath"
	"strings"
)

const (
	fileName      = "mount.toml"
	stateHome     = ".local/state"
	systemIndexes = "/var/lib/crfs"
	// SystemDir holds the configs of the pools that are mounted at boot.
	SystemDir = "/etc/crfs"
)

// Find returns the absolute path of the config file. A path given with -c or in $CRFS_CONFIG is returned
// whether or not it exists, so that a mistyped one never falls through to another pool's.
// When there is no file anywhere, the error wraps fs.ErrNotExist.
func Find(flag string) (string, error) {
	return find(flag, SystemDir)
}

func find(flag, systemDir string) (string, error) {
	for _, path := range []string{flag, os.Getenv("CRFS_CONFIG")} {
		if path != "" {
			return resolve(path, ".")
		}
	}
	places := []string{"./" + fileName}
	if dir, err := xdgDir("XDG_CONFIG_HOME", ".config"); err == nil {
		places = append(places, filepath.Join(dir, "crfs", fileName))
	}
	places = append(places, filepath.Join(systemDir, fileName))
	for _, path := range places {
		if _, err := os.Lstat(path); err == nil {
			return filepath.Abs(path)
		}
	}
	return "", notFoundError(fmt.Sprintf(
		"no config file at %s; name one with -c, or make one with crfs init or crfs import", strings.Join(places, " or ")))
}

// Nearby returns the pools' configs, whatever their names, in the folders where Find looks for mount.toml.
func Nearby() (paths []string) {
	dirs := []string{".", SystemDir}
	if dir, err := xdgDir("XDG_CONFIG_HOME", ".config"); err == nil {
		dirs = append(dirs, filepath.Join(dir, "crfs"))
	}
	for _, dir := range dirs {
		entries, _ := os.ReadDir(dir) // most of them do not exist
		for _, entry := range entries {
			path, err := filepath.Abs(filepath.Join(dir, entry.Name()))
			if err != nil || filepath.Ext(path) != ".toml" {
				continue
			}
			// In crfs's own folders a file that does not load counts too, so that a typo never selects another pool.
			if c, err := Load(path); dir != "." || err == nil && c.Pool != "" {
				paths = append(paths, path)
			}
		}
	}
	return paths
}

// Expand makes a path from the command line absolute. A shell leaves the ~ of --flag=~/x alone.
func Expand(path string) (string, error) {
	if expanded, err := resolve(path, "."); err == nil || strings.HasPrefix(path, "~/") {
		return expanded, err
	}
	return filepath.Abs(path) // ~name, with no such user
}

type notFoundError string

func (e notFoundError) Error() string { return string(e) }
func (notFoundError) Unwrap() error   { return fs.ErrNotExist }

// defaultIndex is where the index of the pool with this id lives unless the config says otherwise.
func defaultIndex(pool string, isRoot bool) (string, error) {
	id, err := parsePoolID(pool)
	if err != nil {
		return "", err
	}
	if isRoot {
		return filepath.Join(systemIndexes, id), nil
	}
	dir, err := xdgDir("XDG_STATE_HOME", stateHome)
	if err != nil {
		return "", fmt.Errorf("no place for the index: %w; choose one with --index or the index key", err)
	}
	return filepath.Join(dir, "crfs", id), nil
}

func xdgDir(variable, underHome string) (string, error) {
	if dir := os.Getenv(variable); filepath.IsAbs(dir) {
		return dir, nil
	}
	dir, err := home("")
	return filepath.Join(dir, underHome), err
}

// home returns a user's home directory, or ours for "". A mount at boot has no $HOME.
func home(name string) (string, error) {
	if name != "" {
		u, err := user.Lookup(name)
		if err != nil {
			return "", fmt.Errorf("there is no user %q for ~ to stand for", name)
		}
		return u.HomeDir, nil
	}
	if dir := os.Getenv("HOME"); filepath.IsAbs(dir) {
		return dir, nil
	}
	u, err := user.Current()
	if err != nil || !filepath.IsAbs(u.HomeDir) {
		return "", errors.New("the home directory is unknown, and $HOME is not set")
	}
	return u.HomeDir, nil
}

// resolve makes path absolute and clean, expanding ~ and starting a relative one from dir.
func resolve(path, dir string) (string, error) {
	if rest, ok := strings.CutPrefix(path, "~"); ok {
		name, below, _ := strings.Cut(rest, "/")
		dir, err := home(name)
		return filepath.Join(dir, below), err
	}
	if !filepath.IsAbs(path) {
		path = filepath.Join(dir, path)
	}
	return filepath.Abs(path)
}
