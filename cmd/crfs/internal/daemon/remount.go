package daemon

import (
	"errors"
)

// SetReadOnly follows a remount. Once it has turned the pool read-only, all is durable.
func (p *Pool) SetReadOnly(readOnly bool) error {
	return p.reconfigure(func() error { return p.remount(readOnly) })
}

func (p *Pool) remount(readOnly bool) error {
	if readOnly {
		unsettled := p.repair.Awake(p.life, stayAwake, func() error { return nil })
		if unsettled != nil && !p.readOnly.Load() {
			p.opts.Log.Warn("some changes stay on the fast disks alone", "error", unsettled)
		}
		p.setReadOnly(true)
		return p.Commit()
	}
	if err := MayWrite(p.config.Load()); err != nil {
		return err
	}
	if p.scratch != nil {
		return errors.New("the pool is on a temporary index, as its own could not be opened; unmount it and mount it again")
	}
	was := p.readOnly.Load()
	p.setReadOnly(false)
	if !was {
		return nil
	}
	err := p.startWriting()
	if err != nil {
		p.setReadOnly(true)
	}
	return err
}

func (p *Pool) setReadOnly(readOnly bool) {
	p.readOnly.Store(readOnly)
	// The repair daemon would raise an alert if it saw the store refuse changes unasked.
	if readOnly {
		p.repair.SetReadOnly(true)
	}
	p.store.Suspend(readOnly)
	p.repair.SetReadOnly(readOnly)
}
