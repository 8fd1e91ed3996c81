package bucket

import (
	"context"
	"errors"
	"io/fs"
)

// maxSpoilt bounds the keys that are remembered as such.
const maxSpoilt = 4096

// get tells an object that the server cannot give from a server that fails. A server checks what it reads, so its rot shows as an error.
// That is a bad sector, and must not take the member away: nothing would be mended, and no other file read.
func (d *Disk) get(key string, off int64, bufs [][]byte) (n int, err error) {
	var spoilt bool
	d.locked(func() { spoilt = d.spoilt[key] })
	if spoilt { // each read of it need not wait for all the retries
		if n, certain, err := d.getOnce(key, off, bufs); certain {
			return n, err
		}
	}
	n, err = d.objects.Get(d.life, key, off, bufs...)
	if answered(err) {
		return n, err
	}
	if d.serves() { // an outage may have ended just now
		if n, certain, err := d.getOnce(key, off, bufs); certain {
			return n, err
		}
	}
	return 0, d.judged(err)
}

func answered(err error) bool { return err == nil || errors.Is(err, fs.ErrNotExist) }

// getOnce is certain of a failure only if the server then gives another object.
func (d *Disk) getOnce(key string, off int64, bufs [][]byte) (n int, certain bool, err error) {
	n, err = d.objects.Once().Get(d.life, key, off, bufs...)
	certain = answered(err) || d.serves()
	d.locked(func() {
		delete(d.spoilt, key)
		if len(d.spoilt) == maxSpoilt {
			clear(d.spoilt)
		}
		if certain && !answered(err) {
			d.spoilt[key] = true
		}
	})
	return n, certain, err
}

// serves reports whether the server promptly gives a range of the last writer's claim.
func (d *Disk) serves() bool {
	ctx, cancel := context.WithTimeout(d.life, d.host.Timeout/4)
	defer cancel()
	var tip writer
	d.locked(func() { tip = d.lineage.tip() })
	n, _ := d.objects.Once().Get(ctx, record{tip, claimed}.key(), 1, make([]byte, 1)) // a failure gives no byte
	return n == 1
}
