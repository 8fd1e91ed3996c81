package sim

import (
	"encoding/binary"
	"flag"
	"math/rand/v2"
	"strings"
	"time"

	"github.com/zeebo/xxh3"

	"crfs/blockstore"
	"crfs/internal/crypt"
	"crfs/internal/disk"
)

var featuresFlag = flag.String("features", "", "give every world these features: encrypt, compress or both, with a comma (default: half the worlds get some)")

// sealing gives a world encryption, compression or both.
type sealing struct {
	*world
	compress bool
	secret   *crypt.Secret // nil for a plain pool; it stays a key while others come and go
}

// keyFile returns a secret that is quick to derive from.
func keyFile(seed uint64) *crypt.Secret {
	var key [32]byte
	binary.BigEndian.PutUint64(key[:], seed)
	contents := make([]byte, 128)
	_, _ = rand.NewChaCha8(key).Read(contents)            // never fails
	secret, _ := crypt.NewSecret(crypt.KeyFile, contents) // fails only for a bad length
	return secret
}

func newSealing(w *world) feature {
	features := *featuresFlag
	if features == "" {
		features = []string{"", "encrypt", "", "compress", "", "", "encrypt,compress"}[w.seed%7]
	}
	s := &sealing{world: w}
	f := feature{storeOptions: func(o *blockstore.Options) {
		o.Secret, o.Cipher, o.Compress = s.secret, crypt.Cipher(1+w.seed%2), s.compress
	}}
	if s.compress = strings.Contains(features, "compress"); s.compress {
		f.steps, f.healed = []step{{"file operations", 1, s.switchCompression}}, s.countSavings
	}
	if strings.Contains(features, "encrypt") && w.fixture == "" {
		s.secret = keyFile(0)
		f.steps = append(f.steps, step{"commit", 1, s.changeKeys}, step{"fault", 2, s.forge})
		w.count("sealed: " + features)
	}
	return f
}

func (s *sealing) switchCompression(*world) {
	s.compress = !s.oneIn(3)
	s.store.SetCompress(s.compress)
}

func (s *sealing) countSavings() {
	if status := s.store.Status(); status.Stored < status.Data {
		s.count("sealed: room saved")
	}
}

func (s *sealing) changeKeys(*world) {
	if s.settleAll(); s.down || s.store.Resting() { // the hard disks must get the new keys
		return
	}
	old := s.store.Keys()
	key, _, err := old.Unlock(s.secret)
	s.must(err, "unlock the pool's keys")
	next, err := old.Remove(old.Keys[len(old.Keys)-1].ID)
	if err != nil {
		next, err = old.Add(key, keyFile(1), time.Unix(0, 0))
		s.must(err, "add a key")
	}
	if s.excuse(s.store.SetKeys(old, next)) {
		s.count("sealed: keys changed")
	}
}

// forge changes a page of a shard, and makes its checksum fit.
func (s *sealing) forge(*world) {
	const payload = disk.PageSize - 8
	path, d := s.weaken(true)
	if d == nil || len(filesIn(d, "shards/")) == 0 {
		return
	}
	name := pick(s.world, filesIn(d, "shards/"))
	data := contentOf(d, name)
	if len(data) < 2*disk.PageSize {
		return
	}
	page := data[(1+s.rng.IntN(len(data)/disk.PageSize-1))*disk.PageSize:]
	place := binary.BigEndian.Uint64(page[payload:]) ^ xxh3.Hash(page[:payload])
	page[s.rng.IntN(payload)]++
	binary.BigEndian.PutUint64(page[payload:], place^xxh3.Hash(page[:payload]))
	s.must(d.WriteFile(name, data), "forge a shard")
	s.rotten, s.harmed = true, append(s.harmed, d)
	s.note("sealed: shard forged", path+"/"+name)
}
