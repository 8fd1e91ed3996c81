package repaird_test

import (
	"errors"
	"testing"
	"time"
)

func TestSettleIsNotFailedByADiskThatIsBack(t *testing.T) {
	r := newRig(t, rs21, sizes(3, 64<<20))
	for _, ssd := range []string{"/mnt/ssd0", "/mnt/ssd1"} {
		r.host.Add(ssd, 64<<20)
		r.check(r.AddFastDisk(t.Context(), ssd))
	}
	r.check(r.store.Reconcile(t.Context(), false))
	r.check(r.store.Rest(t.Context(), time.Unix(1, 0)))
	r.write(256 * kib)
	r.check(r.store.Seal())
	away := r.pull(0)[0]
	r.store.Probe()
	for range 3 { // all but the last step of a pass
		more, err := r.files.Settle(t.Context(), errors.New("a test"))
		r.expect(more && err == nil, "the pass has ended: %v", err)
	}
	r.host.Plug(path(0), away)
	_, err := r.Settle(t.Context(), false)
	r.check(err)
	r.expect(r.store.Status().Rest.Stripes == 0, "some data has not settled")
	r.verify()
}
