package fuse_test

import "crfs/test/output"

func (p *pool) waitRest() output.Status {
	p.t.Helper()
	return p.waitStatus("the pool to rest", func(s output.Status) bool { return s.Resting })
}
