package far

import (
	"context"

	"crfs/blockstore/internal/member"
	"crfs/internal/location"
	"crfs/internal/remote"
)

// A Host opens ssh:// locations.
type Host struct {
	Hosts *remote.Hosts
	Admit func(path string) (bare bool, err error) // see blockstore.Options; may be nil
}

func (h Host) admit(path string) (bare bool, err error) {
	if h.Admit == nil {
		return false, nil
	}
	return h.Admit(path)
}

// Open implements member.Host.
func (h Host) Open(link *member.Link) (member.Disk, error) {
	l, err := location.Parse(link.Path)
	if err != nil {
		return nil, err
	}
	bare, err := h.admit(link.Path)
	if err != nil {
		return nil, err
	}
	d := &Disk{host: h, link: link, origin: l.Origin}
	if d.session, d.release, err = h.Hosts.Session(l.Origin); err != nil {
		return nil, err
	}
	ctx, cancel := context.WithTimeout(context.Background(), d.patience())
	defer cancel()
	opened, err := openOp.Call(ctx, d.session, openRequest{remote.Name(l.Path), bare}, nil)
	if err != nil {
		d.release()
		return nil, d.blame(err)
	}
	d.handle, d.info = opened.Handle, opened.Info.From(l.Origin)
	d.life, d.end = context.WithCancel(context.Background())
	link.NoteRoom(member.Room{Info: d.info})
	link.JudgeBy(d.stall)
	go d.closeWithSession()
	return d, nil
}

func (d *Disk) closeWithSession() {
	defer d.end()
	select {
	case <-d.session.Context().Done():
		d.link.Close(d.session.Err())
	case <-d.link.Closed():
	}
}
