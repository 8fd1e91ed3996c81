package crypt

import (
	"bytes"
	"errors"
	"fmt"
	"math/rand/v2"
	"reflect"
	"slices"
	"testing"
	"time"
)

var (
	pool = [16]byte{1, 2, 3}
	now  = time.Unix(1_800_000_000, 0)
)

// keyFile returns a secret that is quick to derive from.
func keyFile(n int) *Secret {
	contents := make([]byte, 64)
	_, _ = rand.NewChaCha8([32]byte{byte(n)}).Read(contents)
	return must(NewSecret(KeyFile, contents))
}

func eachCipher(t *testing.T, test func(*testing.T, *Key)) {
	for _, c := range []Cipher{AESGCM, ChaCha} {
		t.Run(c.String(), func(t *testing.T) { test(t, NewKey(c)) })
	}
}

func TestAMessageOpensOnlyUnchangedAndInItsPlace(t *testing.T) {
	eachCipher(t, func(t *testing.T, key *Key) {
		data, place := []byte("a name and a size"), []byte("here")
		message := key.Seal(ForCommit, place, data, 100)
		if got, err := key.Open(ForCommit, place, message); err != nil || !bytes.Equal(got, data) || len(message) != 100 {
			t.Fatalf("a message of %d bytes gave %q, %v", len(message), got, err)
		}
		refused := func(what string, key *Key, use Use, place, message []byte) {
			if _, err := key.Open(use, place, message); !errors.Is(err, ErrForged) {
				t.Errorf("%s: got %v", what, err)
			}
		}
		refused("another key", NewKey(key.cipher), ForCommit, place, message)
		refused("another use", key, ForIndex, place, message)
		refused("another place", key, ForCommit, []byte("there"), message)
		for i := range message {
			changed := bytes.Clone(message)
			changed[i] ^= 1
			refused(fmt.Sprint("byte ", i, " changed"), key, ForCommit, place, changed)
			refused(fmt.Sprint("cut at ", i), key, ForCommit, place, message[:i])
		}
	})
}

// A restored pool, or a commit that is cut again after a crash, seals other data in the same place.
func TestSealingTwiceInOnePlaceSharesNoKeystream(t *testing.T) {
	eachCipher(t, func(t *testing.T, key *Key) {
		zeros := make([]byte, 64)
		a, b := key.Seal(ForCommit, nil, zeros, 0), key.Seal(ForCommit, nil, zeros, 0)
		if bytes.Equal(a[32:48], b[32:48]) {
			t.Error("two messages share their keystream")
		}
		seen := map[string]bool{}
		for _, s := range []*StripeKey{key.Stripe(1, [16]byte{}), key.Stripe(1, [16]byte{1}), key.Stripe(2, [16]byte{})} {
			for page := range 3 {
				payload := make([]byte, 64)
				s.Seal(payload, page)
				seen[string(payload[:16])] = true
				if s.Open(make([]byte, 64), payload, page+1) || !s.Open(payload, payload, page) || !bytes.Equal(payload[:48], zeros[:48]) {
					t.Errorf("page %d does not open in its own place alone", page)
				}
			}
		}
		if len(seen) != 9 {
			t.Errorf("9 pages have %d keystreams", len(seen))
		}
	})
}

func TestEverySecretOpensTheSameKeyUntilItIsRemoved(t *testing.T) {
	key, list := NewList(pool, ChaCha, keyFile(1), now)
	for n := 2; n <= MaxKeys; n++ {
		list = must(list.Add(key, keyFile(n), now))
	}
	if _, err := list.Add(key, keyFile(99), now); err == nil {
		t.Error("a full list took a key")
	}
	for n := 1; n <= MaxKeys; n++ {
		list = must(ParseList(list.Encode()))
		if got, w, err := list.Unlock(keyFile(n)); err != nil || got.secret != key.secret || got.cipher != ChaCha || w.ID != n {
			t.Fatalf("secret %d opened key %d: %v", n, w.ID, err)
		}
		shorter, err := list.Remove(n)
		if (err != nil) != (n == MaxKeys) {
			t.Fatalf("removing key %d of %d: %v", n, MaxKeys, err)
		}
		if _, _, err := shorter.Unlock(keyFile(n)); n < MaxKeys && !errors.Is(err, ErrWrongSecret) {
			t.Fatalf("removed secret %d gave %v", n, err)
		}
		list = shorter
	}
	if _, err := list.Add(key, keyFile(MaxKeys), now); err == nil {
		t.Error("a secret was added twice")
	}
	if list = must(list.Add(key, keyFile(1), now)); list.Keys[1].ID != MaxKeys+1 {
		t.Errorf("id %d was used again", list.Keys[1].ID)
	}
	list.Pool[0]++
	if _, _, err := list.Unlock(keyFile(1)); err == nil {
		t.Error("a key opened as another pool's")
	}
}

func TestAPassphraseIsTheSameTypedOrSaved(t *testing.T) {
	_, list := NewList(pool, AESGCM, must(NewSecret(Passphrase, []byte("caf\u00e9 au lait"))), now)
	if w := list.Keys[0]; w.kib < 64<<10 || w.kib > 256<<10 {
		t.Errorf("the derivation takes %d KiB", w.kib)
	}
	if _, _, err := list.Unlock(must(NewSecret(KeyFile, []byte("cafe\u0301 au lait\r\n")))); err != nil {
		t.Error(err)
	}
	if _, _, err := list.Unlock(must(NewSecret(Passphrase, []byte("cafe au lait")))); !errors.Is(err, ErrWrongSecret) {
		t.Errorf("a wrong passphrase gave %v", err)
	}
	for _, bad := range [][]byte{nil, []byte("\n"), make([]byte, MaxSecret+1)} {
		if _, err := NewSecret(KeyFile, bad); err == nil {
			t.Errorf("a secret of %d bytes was taken", len(bad))
		}
	}
}

func TestKeysAndSecretsDoNotPrint(t *testing.T) {
	text := fmt.Sprintf("%v %#v %x", NewKey(AESGCM), must(NewSecret(Passphrase, []byte("sesame"))), keyFile(1))
	if want := "a key for AES-256-GCM a passphrase a key file"; text != want {
		t.Errorf("got %q", text)
	}
}

func FuzzParseList(f *testing.F) {
	key, list := NewList(pool, AESGCM, keyFile(1), now)
	f.Add(list.Encode())
	f.Add(must(list.Add(key, keyFile(2), now)).Encode())
	f.Fuzz(func(t *testing.T, data []byte) {
		list, err := ParseList(data)
		if err != nil {
			return
		}
		if again, err := ParseList(list.Encode()); err != nil || !reflect.DeepEqual(again, list) {
			t.Fatalf("%+v came back as %+v, %v", list, again, err)
		}
		if slices.ContainsFunc(list.Keys, func(w Wrapped) bool { return w.kib > 1024 }) {
			return
		}
		if _, _, err := list.Unlock(keyFile(3)); err == nil {
			t.Fatal("a secret that was never added opens the list")
		}
	})
}

func FuzzOpen(f *testing.F) {
	key := &Key{cipher: AESGCM, random: func([]byte) {}}
	f.Add(key.Seal(ForCommit, nil, []byte("data"), 64))
	f.Fuzz(func(t *testing.T, message []byte) {
		if data, err := key.Open(ForCommit, nil, message); err == nil && string(data) != "data" {
			t.Fatalf("%q was never sealed", data)
		}
	})
}
