package report

import "encoding/json"

// MarshalJSON writes empty lists as [], so that a script can range over them without testing for null.
func (s Status) MarshalJSON() ([]byte, error) {
	type plain Status
	s.Disks, s.Work, s.Events = orEmpty(s.Disks), orEmpty(s.Work), orEmpty(s.Events)
	s.DamagedFiles, s.Warnings, s.Notices = orEmpty(s.DamagedFiles), orEmpty(s.Warnings), orEmpty(s.Notices)
	s.Problems, s.Folders, s.Backups = orEmpty(s.Problems), orEmpty(s.Folders), orEmpty(s.Backups)
	return json.Marshal(plain(s))
}

func orEmpty[T any](list []T) []T {
	if list == nil {
		return []T{}
	}
	return list
}
