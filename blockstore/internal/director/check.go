package director

import (
	"bytes"
	"slices"

	"crfs/blockstore/internal/party"
	"crfs/blockstore/internal/sketch"
)

// check returns nil only if the new shards and all the others that took part are one codeword.
// Every party has run its last step, so the challenge is drawn only now.
func (r *run) check() error {
	seed, alpha := r.newSeed(), r.plan.Code.Alpha()
	err := r.each(func(p *role) error {
		s, intact, err := p.client.Sketch(r.job, seed, alpha)
		if err == nil && !intact {
			r.name(p, r.stripe, "a shard changed in its memory")
			return errMiscomputed
		}
		p.sketch = s
		return r.failed(p, err)
	})
	if err != nil {
		return err
	}
	held := make([]sketch.Sketch, r.plan.Code.N)
	for _, p := range r.playing {
		if p.target == nil {
			held[p.shard] = p.sketch
		}
	}
	right := held
	if !r.copiesOnly() {
		right = sketch.Codeword(r.plan.Code, held)
	}
	if right == nil {
		if r.examine(r.stripe, seed, held, &r.through) {
			return errMiscomputed
		}
		return errContradicted
	}
	if slices.ContainsFunc(r.playing, func(p *role) bool { return !bytes.Equal(p.sketch, right[p.shard]) }) {
		return r.blame(seed)
	}
	return nil
}

// blame finds who made a shard wrong, by playing the script again on the sketches of all that each party holds.
func (r *run) blame(seed sketch.Seed) error {
	claims := make([]sketch.Sketch, len(r.roles))
	err := r.each(func(p *role) (err error) {
		claims[p.number], _, err = p.client.Sketch(r.job, seed, r.script.Slots[p.number])
		return r.failed(p, err)
	})
	if err != nil {
		return err
	}
	found := false
	for _, p := range r.playing {
		if !r.consistent(p, claims[p.number]) {
			r.name(p, r.stripe, "what it computed does not follow from what it had")
			found = true
		}
	}
	if !found {
		for _, p := range r.garblers(claims) {
			r.name(p, r.stripe, "a message that it sent or received was changed on the way")
		}
	}
	return errMiscomputed
}

func (r *run) consistent(p *role, claim sketch.Sketch) bool {
	again := slices.Clone(claim)
	for step := range len(r.script.Phases) + 1 {
		r.script.Run(p.number, step, again.Symbols())
	}
	return bytes.Equal(again, claim) && bytes.HasPrefix(claim, p.sketch)
}

// garblers returns those who disagree with the most others about a message. Between two, nothing shows which is wrong.
func (r *run) garblers(claims []sketch.Sketch) (suspects []*role) {
	quarrels := make([]party.Parties, len(r.roles))
	for _, m := range slices.Concat(r.script.Phases...) {
		for i, slot := range m.Sent {
			if !bytes.Equal(claims[m.From].Symbol(slot), claims[m.To].Symbol(m.Received[i])) {
				quarrels[m.From], quarrels[m.To] = quarrels[m.From].With(m.To), quarrels[m.To].With(m.From)
			}
		}
	}
	most := 1
	for _, p := range r.playing {
		count := quarrels[p.number].Len()
		if count > most {
			most, suspects = count, nil
		}
		if count == most && p.far != nil {
			suspects = append(suspects, p)
		}
	}
	return suspects
}
