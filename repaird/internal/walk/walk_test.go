package walk

import (
	"errors"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"golang.org/x/sync/errgroup"
)

func TestTasksKeepToTheirLimitAsWorkBeginsToGiveWay(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var w Walker
		var group errgroup.Group
		var running atomic.Int32
		group.SetLimit(1)
		task := Task{Run: func() error {
			defer running.Add(-1)
			if running.Add(1) > 1 {
				return errors.New("two tasks run at once")
			}
			time.Sleep(time.Second)
			return nil
		}}
		if err := errors.Join(w.launch(&group, task, false), w.launch(&group, task, true), group.Wait()); err != nil {
			t.Error(err)
		}
	})
}
