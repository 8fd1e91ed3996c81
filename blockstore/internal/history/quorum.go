package history

import (
	"slices"

	"crfs/blockstore/internal/format"
)

// Votes are the members whose word counts.
type Votes struct {
	Voters []format.MemberID
	Prior  []format.MemberID // the voters before a change that no commit has confirmed yet
	// Leaders are the fast members, unless the pool is awake. They may hold commits that no voter has.
	Leaders []format.MemberID
}

// Among counts the members of ids that are in present.
func Among(ids, present []format.MemberID) (count int) {
	for _, id := range ids {
		if slices.Contains(present, id) {
			count++
		}
	}
	return count
}

// Half reports whether present are enough to acknowledge a commit: no majority can be found without one of them.
func (v Votes) Half(present []format.MemberID) bool {
	return 2*Among(v.Voters, present) >= len(v.Voters) && 2*Among(v.Prior, present) >= len(v.Prior)
}

// Majority reports whether present are sure to include a member that took the last acknowledged commit.
func (v Votes) Majority(present []format.MemberID) bool {
	return 2*Among(v.Voters, present) > len(v.Voters) && v.Half(present)
}

// HalfLead reports whether present are enough to acknowledge a commit while the pool rests.
func (v Votes) HalfLead(present []format.MemberID) bool {
	return 2*Among(v.Leaders, present) >= len(v.Leaders)
}

// MostLead reports whether present are sure to include a leader that took the last such commit, if there can be any.
func (v Votes) MostLead(present []format.MemberID) bool {
	return len(v.Leaders) == 0 || 2*Among(v.Leaders, present) > len(v.Leaders)
}

// A Witness is a member whose journal was read, and the last epoch that it bears the name of.
type Witness struct {
	Member format.MemberID
	Latest format.Epoch
}

// Vouches reports whether a host's receipt, which may be nil, lets half of the members start from head.
//
// Any other start needs a majority, and so leaves its marker on one of these members. If they bear
// none, the receipt's epoch is the last, and each of its writers holds all that was acknowledged.
func Vouches(c *format.Receipt, head *format.Segment, witnesses []Witness) bool {
	if c == nil || !Holds(head, c.From) || head.Epoch != c.Epoch && (c.Begun || head.Epoch.Nonce != c.From.Nonce) {
		return false
	}
	line, wrote := head.Line(), false
	for _, w := range witnesses {
		ancestor, found := epochIn(line, w.Latest.Number)
		known := w.Latest == c.Epoch || found && ancestor.Nonce == w.Latest.Nonce || slices.Contains(c.Outbid, w.Latest.Nonce)
		if !known || w.Latest.Number > c.Epoch.Number {
			return false
		}
		wrote = wrote || slices.Contains(c.Writers, w.Member)
	}
	return wrote
}

// LeftOut reports that by a host's receipt, which may be nil, the pool went on without all of the present members.
func LeftOut(c *format.Receipt, head *format.Segment, present []format.MemberID) bool {
	return c != nil && head.Epoch.Number <= c.Epoch.Number && Among(c.Writers, present) == 0 && !forcedApart(c.Branch, head)
}

// Lacks reports that by a host's receipt, which may be nil, the history that ends in head has lost a commit.
func Lacks(c *format.Receipt, head *format.Segment) bool {
	return c != nil && c.Begun && head.Epoch.Number <= c.Epoch.Number && !Holds(head, c.From) && !forcedApart(c.Branch, head)
}

// forcedApart reports that a forced start lies between head and the history whose last branch is given, and
// that head is not merely behind. Neither is then the newer, and the owner chooses by the disks that are connected.
func forcedApart(last format.Branch, head *format.Segment) bool {
	i := slices.IndexFunc(head.Branches, func(b format.Branch) bool { return b.Token == last.Token })
	if i < 0 && last.Token != 0 {
		return head.Head().Compare(last.From) > 0
	}
	return i < len(head.Branches)-1
}

// Turnout says how much the present members can be trusted to know.
type Turnout int

// The turnouts, from the weakest.
const (
	Minority Turnout = iota // they may lack acknowledged commits
	Quorum                  // they could start writing
	Everyone                // no member is absent, and all journals were read
)

// MayDiscard reports whether the host's index, stamped t, may give way to the
// history that ends in head. If not, it may be the only sign of newer commits.
func MayDiscard(t format.Stamp, head *format.Segment, turnout Turnout) bool {
	// A fast member may have been alone with its commits, so that it is there does not show that none is lost.
	if turnout == Everyone && head.Rest.Phase != format.Awake {
		turnout = Quorum
	}
	if turnout == Everyone || Holds(head, t.At) || forcedApart(t.Branch, head) {
		return true
	}
	// All that the members lack was never acknowledged.
	return turnout == Quorum && Holds(head, t.Acknowledged)
}
