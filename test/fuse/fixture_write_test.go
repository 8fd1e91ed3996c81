package fuse_test

import (
	"encoding/binary"
	"errors"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"golang.org/x/sys/unix"
)

func writeFixtures(t *testing.T, folder string) {
	needRoot(t)
	check(t, os.MkdirAll(folder, 0o755))
	for _, code := range fixtureCodes {
		writeFixture(t, code, "", archiveOf(folder, code))
	}
	for i, features := range featureSets {
		writeFixture(t, fixtureCodes[i], features, archiveOf(folder, features))
	}
	writeFixture(t, "rs", fixtureSharing, archiveOf(folder, fixtureSharing))
	writeFixture(t, "rs", fixtureFolders, archiveOf(folder, fixtureFolders))
	writeFixture(t, "rs", fixtureFast, archiveOf(folder, fixtureFast))
	writeFixture(t, "rs", fixtureDomains, archiveOf(folder, fixtureDomains))
	writeFixture(t, "rs", fixtureBackups, archiveOf(folder, fixtureBackups))
}

// newFixture makes an encrypted pool with a key file of text, which takes the same derivation as a
// passphrase. The one that also compresses is made as if without instructions for AES, to have the other cipher.
func newFixture(t *testing.T, code, features string) *pool {
	p, flags := onDirs(t, fixtureDisks), []string{"--code", code}
	if key := filepath.Join(p.dir, fixtureKey); strings.Contains(features, "encrypt") {
		check(t, os.WriteFile(key, []byte("open sesame\n"), 0o600))
		flags = append(flags, "--encrypt", "--key-file", key)
	}
	if strings.Contains(features, "compress") {
		flags, p.env = append(flags, "--compress"), append(p.env, "GODEBUG=cpu.aes=off")
	}
	if features == fixtureDomains {
		flags = append(append(flags, "--survive-domain"), p.inBoxes(box{0, 1}, box{2, 3}, box{4, 5})...)
	}
	return p.initWith("", flags...)
}

// writeFixture gives a pool a past, so that it holds each kind of record: a removed member, a
// snapshot, a checkpoint, several epochs, full and short stripes, and what a crash leaves: a tail and an orphan.
func writeFixture(t *testing.T, code, features, archive string) {
	if _, err := os.Lstat(archive); !errors.Is(err, os.ErrNotExist) {
		check(t, err)
		return // none is ever replaced
	}
	p := newFixture(t, code, features).set(holdRepairs).mount()
	check(t, os.Chmod(p.mnt, os.ModeSticky|0o777)) // any user may run the test
	kept := p.path("kept")
	// Ciphertext does not shrink in the archive, so there must be little of it.
	encrypted, large := strings.Contains(features, "encrypt"), 17*mib // more than a stripe
	if features == "encrypt" || features == fixtureSharing || features == fixtureFolders || features == fixtureFast || features == fixtureDomains || features == fixtureBackups {
		large = 300 * kib
	}
	writeEveryKind(t, kept, large)
	if features == fixtureFolders {
		p.setEveryWay()
	}
	p.run("snapshot create", fixturePast).exits(exitOK)
	check(t, os.WriteFile(filepath.Join(p.dir, fixturePast), []byte(listing(t, p.pastFiles())), 0o644))
	check(t, errors.Join(os.Truncate(filepath.Join(kept, "álbum/photo"), 10*kib), os.Rename(filepath.Join(kept, "fifo"), filepath.Join(kept, "pipe"))))
	tool(t, "setfacl", "-m", "u:1000:rx,d:u:1000:rx", filepath.Join(kept, "álbum"))
	if features == fixtureSharing {
		p.shareEveryWay(kept)
	}
	if features == fixtureFolders {
		p.leavePastPlaces()
	}
	if features == fixtureBackups {
		p.leaveABackup()
	}
	p.blank(2)
	p.rebuild()
	if encrypted {
		p.run("key add", p.newKeyFile("second", 2)).exits(exitOK)
		p.run("key remove", "2").exits(exitOK) // which writes a checkpoint
	} else {
		outgrowJournal(t, p.mnt)
	}
	p.run("scrub").exits(exitOK)

	p.remount()
	if features == fixtureFast {
		withFast(p).leaveUnsettled(kept)
	}
	orphan, err := os.Create(p.path("orphan"))
	check(t, err)
	_, err = orphan.Write(randomBytes(4, kib))
	check(t, errors.Join(err, orphan.Sync(), os.Remove(orphan.Name())))
	check(t, writeDurably(filepath.Join(kept, "tail"), randomBytes(5, 3*kib)))
	check(t, os.WriteFile(filepath.Join(p.dir, fixtureListing), []byte(listing(t, kept)), 0o644))
	check(t, syncPath(p.mnt))
	p.kill()
	_ = orphan.Close() // its daemon is dead
	check(t, detach(p.mnt))

	args := []string{"--numeric-owner", "--sort=name", "-czf", archive, "-C", p.dir, fixtureListing, fixturePast}
	if encrypted {
		args = append(args, fixtureKey)
	}
	if features == fixtureFast {
		args = append(args, fixtureSettled)
	}
	if features == fixtureBackups {
		args = append(args, fixtureDrawer, fixtureRuns, fixtureKey+"-of-"+fixtureDrawer)
	}
	for _, disk := range p.disks {
		args = append(args, filepath.Base(disk))
	}
	tool(t, "tar", args...)
}

// shareEveryWay leaves data that is shared between live files, within one, with a snapshot, and that only a snapshot still has.
func (p *pool) shareEveryWay(kept string) {
	t, at := p.t.(*testing.T), func(name string) string { return filepath.Join(kept, name) }
	cost := p.costOf(func() {
		copyRange(t, at("large"), at("copy"))
		copyRange(t, at("patched"), at("copy that goes"))
		p.restore(exitOK, "--to", "kept/restored", fixturePast, "kept/álbum/photo")
		f := posixOpen(t, at("copy"), 0)
		_, err := unix.CopyFileRange(int(f.Fd()), new(int64(100)), int(f.Fd()), new(int64(400*kib)), 50*kib, 0)
		posixWriteAt(t, f, []byte("edit"), 200*kib)
		check(t, errors.Join(err, f.Close(), os.Remove(at("copy that goes")), os.Truncate(at("patched"), 2*kib), syncPath(kept)))
	})
	if cost > 32*kib {
		t.Fatalf("the copies take %d bytes", cost)
	}
}

// outgrowJournal commits enough for a checkpoint, and leaves nothing of it.
func outgrowJournal(t *testing.T, dir string) {
	for i := range 80 {
		check(t, unix.Setxattr(dir, "user.filler", make([]byte, 60*kib+i), 0))
		check(t, syncPath(dir))
	}
	check(t, unix.Removexattr(dir, "user.filler"))
}

func writeEveryKind(t *testing.T, dir string, largeSize int) {
	at := func(name string) string { return filepath.Join(dir, name) }
	check(t, os.MkdirAll(at("álbum/empty"), 0o755))

	// It is mostly zeros, to compress, but no two pages are alike.
	large := make([]byte, largeSize)
	for off := 0; off+4 < len(large); off += 4088 {
		binary.BigEndian.PutUint32(large[off:], uint32(off+1))
	}
	check(t, writeDurably(at("large"), large))
	check(t, writeDurably(at("álbum/photo"), randomBytes(1, 20*kib)))
	check(t, writeDurably(at("\xff\n<not utf-8>"), nil))

	f, err := os.OpenFile(at("patched"), os.O_RDWR|os.O_CREATE|os.O_SYNC, 0o644)
	check(t, err)
	for i, off := range []int64{0, 8 * kib, 3 * kib, 5 * mib} {
		_, err := f.WriteAt(randomBytes(uint64(10+i), 8*kib), off)
		check(t, err)
	}
	check(t, errors.Join(
		unix.Fallocate(int(f.Fd()), unix.FALLOC_FL_PUNCH_HOLE|unix.FALLOC_FL_KEEP_SIZE, 4*kib, 4*kib),
		f.Truncate(5*mib+100), f.Close(),
		os.Link(at("álbum/photo"), at("hard link")),
		os.Symlink("álbum/photo", at("symlink")),
		unix.Mkfifo(at("fifo"), 0o640),
		unix.Mknod(at("socket"), unix.S_IFSOCK|0o600, 0),
		unix.Mknod(at("device"), unix.S_IFBLK|0o660, int(unix.Mkdev(259, 70000))),
		unix.Setxattr(at("álbum/photo"), "user.tag", []byte("summer"), 0),
		os.Chown(at("álbum/photo"), 1000, 100),
		unix.Chmod(at("álbum"), 0o3775),
		unix.UtimesNano(at("large"), []unix.Timespec{{Sec: -86400, Nsec: 1}, {Sec: 1 << 33, Nsec: 999_999_999}}),
		syncPath(dir),
	))
}
