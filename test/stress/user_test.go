package stress

import (
	"bytes"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"syscall"

	"crfs/fs"
)

// A user changes files that no one else touches, so it knows what each must hold.
type user struct {
	*machine
	name string
	rng  *rand.Rand
	own  [4]file
}

type file struct {
	name   string
	inode  fs.Inode // 0 while there is no such file
	data   []byte
	synced bool // and not changed since
}

func newUser(m *machine, number int) *user {
	u := &user{machine: m, name: fmt.Sprint("user", number), rng: rand.New(rand.NewPCG(m.seed, uint64(1+number)))}
	for i := range u.own {
		u.own[i].name = fmt.Sprint(u.name, "-", i)
	}
	return u
}

func (u *user) step() error {
	f := &u.own[u.rng.IntN(len(u.own))]
	switch pick := u.rng.IntN(10); {
	case f.inode == 0:
		attr, err := u.files.Create(fs.Root, f.name, fs.Node{Mode: syscall.S_IFREG | 0o644})
		f.inode, f.data, f.synced = attr.Inode, nil, false
		return err
	case pick < 4:
		return u.write(f)
	case pick < 5:
		return u.truncate(f)
	case pick < 7:
		return u.remove(f)
	case pick < 9:
		return u.sync()
	}
	return u.verify(f)
}

func (u *user) write(f *file) error {
	off, data := u.rng.IntN(len(f.data)+1), make([]byte, 1+u.rng.IntN(kib<<u.rng.IntN(10)))
	for i := 0; i < len(data); i += 3 {
		data[i] = byte(u.rng.Uint32())
	}
	f.synced = false
	n, err := u.files.Write(f.inode, int64(off), data)
	f.data = append(f.data, make([]byte, max(0, off+n-len(f.data)))...)
	copy(f.data[off:], data[:n])
	return err
}

func (u *user) truncate(f *file) error {
	size := u.rng.Int64N(int64(len(f.data)) + 1)
	f.synced = false
	_, err := u.files.SetAttr(f.inode, fs.Change{Size: &size})
	if err == nil {
		f.data = slices.Clip(f.data[:size])
	}
	return err
}

func (u *user) remove(f *file) error {
	f.synced = false
	err := u.files.Unlink(fs.Root, f.name)
	if err == nil {
		f.inode, f.data = 0, nil
	}
	return err
}

func (u *user) removeAll() (err error) {
	for i := range u.own {
		if u.own[i].inode != 0 {
			err = errors.Join(err, u.remove(&u.own[i]))
		}
	}
	return err
}

func (u *user) sync() error {
	if u.crashed.Load() { // a change that failed has left the model in doubt
		return nil
	}
	err := u.files.Sync()
	for i := 0; err == nil && i < len(u.own); i++ {
		u.own[i].synced = true
	}
	return err
}

func (u *user) read(inode fs.Inode, size int) ([]byte, error) {
	data := make([]byte, size+1)
	n, err := u.files.Read(inode, 0, data)
	return data[:n], err
}

func (u *user) verify(f *file) error {
	if u.crashed.Load() {
		return nil
	}
	data, err := u.read(f.inode, len(f.data))
	if err == nil && !bytes.Equal(data, f.data) {
		return wrongResult(f.name + " has wrong bytes")
	}
	return err
}

// recover requires that all files read after a crash, and that the synced ones are as they were.
func (u *user) recover() error {
	for i, f := range u.own {
		found := file{name: f.name}
		attr, err := u.files.Lookup(fs.Root, f.name)
		if err == nil {
			found.inode = attr.Inode
			found.data, err = u.read(attr.Inode, int(attr.Size))
		} else if errors.Is(err, syscall.ENOENT) {
			err = nil
		}
		if err != nil {
			return fmt.Errorf("%s: %w", f.name, err)
		}
		if f.synced && (found.inode != f.inode || !bytes.Equal(found.data, f.data)) {
			return wrongResult(f.name + " is not as it was synced")
		}
		u.own[i] = found
	}
	return nil
}
