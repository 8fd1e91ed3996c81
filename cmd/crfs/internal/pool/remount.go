package pool

import "errors"

// SetReadOnly follows a remount. Once it has turned the pool read-only, all is durable.
func (p *Pool) SetReadOnly(readOnly bool) error {
	if p.opts.ReadOnly && !readOnly {
		return errors.New("the pool was mounted read-only; unmount it and mount it again")
	}
	return p.Commit()
}
