package kept

import "encoding/json"

const originNote = "backup of"

// An Origin says, in a backup, whose it is.
type Origin struct {
	Pool string `json:"pool"`
	Name string `json:"name"`
	// Key is the number of the key with which that pool opens an encrypted backup.
	Key int `json:"key,omitempty"`

	// How many runs it kept at its last.
	Daily   int `json:"daily,omitempty"`
	Weekly  int `json:"weekly,omitempty"`
	Monthly int `json:"monthly,omitempty"`
}

// OriginOf is zero for a pool that is no backup.
func OriginOf(notes Notes) (o Origin) {
	if json.Unmarshal(notes.Note(originNote), &o) != nil {
		return Origin{}
	}
	return o
}

// Save stores o with the next commit.
func (o Origin) Save(notes Notes) error {
	text, err := json.Marshal(o)
	if err != nil {
		return err
	}
	return notes.SetNote(originNote, text)
}
