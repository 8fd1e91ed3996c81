package main

import (
	"context"
	"log/slog"
	"os"
	"os/signal"
	"syscall"

	"crfs/cmd/crfs/internal/boot"
	"crfs/cmd/crfs/internal/client"
	"crfs/cmd/crfs/internal/control"
	"crfs/cmd/crfs/internal/progress"
	"crfs/cmd/crfs/internal/report"
	"crfs/internal/quote"
)

// display is standard error, shared by progress and the log.
var display = progress.New(os.Stderr)

func logFrom(level slog.Level) *slog.Logger { return slog.New(report.NewLogHandler(display, level)) }

func warn(lines ...string) {
	for _, line := range lines {
		logFrom(slog.LevelWarn).Warn(line)
	}
}

// interruptible ends on the first signal. A second one ends the process, which a pool survives too.
func interruptible() context.Context {
	ctx, cancel := context.WithCancel(context.Background())
	signals := make(chan os.Signal, 1)
	signal.Notify(signals, syscall.SIGINT, syscall.SIGTERM)
	if !signal.Ignored(syscall.SIGHUP) {
		signal.Notify(signals, syscall.SIGHUP)
	}
	go func() {
		<-signals
		signal.Stop(signals)
		cancel()
	}()
	return ctx
}

// request runs req on the pool, mounted or not, and shows its progress.
func request(file *configFlag, req control.Request) (control.Reply, error) {
	c, err := file.load()
	if err != nil {
		return control.Reply{}, err
	}
	defer display.Clear()
	return client.Do(interruptible(), c, req, file.secretsFor(req.Op), func(news control.Reply) error {
		warn(news.Warnings...)
		if news.Forecast != nil {
			return news.Forecast.Print(display)
		}
		if news.FolderForecast != nil {
			return news.FolderForecast.Print(display)
		}
		if len(news.Progress) > 0 {
			display.Show(news.Progress[0])
		}
		return nil
	})
}

// whenIdle is what each job says when it had no stripe to touch.
var whenIdle = map[control.Op]string{
	control.Repair:    "nothing was rebuilt",
	control.Scrub:     "there is no data to check",
	control.Add:       "the disk has joined the pool",
	control.AddFast:   "the fast disk has joined the pool",
	control.Remove:    "the disk has left the pool",
	control.Replace:   "the disk is replaced",
	control.Offline:   "the pool has let go of the disk, which can now be unmounted",
	control.Online:    "the disk is back",
	control.Convert:   "no stripe needed converting",
	control.SetDisk:   "the disk's domain is set",
	control.FolderSet: "no file needed writing anew",
	control.Rebalance: "no shard needed moving",
}

// job runs a request that has an outcome, prints that, and returns the state that it left, if that is known.
func job(file *configFlag, req control.Request, asJSON bool) (state report.State, err error) {
	reply, err := request(file, req)
	if reply.Status != nil {
		state = reply.Status.State
	}
	switch {
	case err != nil:
		return state, err
	case reply.Outcome.Unrecoverable > 0:
		state = report.Damaged
	}
	if asJSON {
		return state, printJSON(reply.Outcome)
	}
	idle := whenIdle[req.Op.Plain()]
	if req.Op == control.Repair && state == report.Degraded {
		idle += ", as there is no disk to rebuild onto"
	}
	return state, reply.Outcome.Print(os.Stdout, idle, *reply.Status)
}

// mend is a job whose exit code is the state of the pool.
func mend(file *configFlag, req control.Request, asJSON bool) error {
	state, err := job(file, req, asJSON)
	if err != nil && state != report.Damaged {
		return unreadableIfUnavailable(err)
	} else if err != nil {
		printError(err)
	}
	return verdict(state)
}

// change is a job that succeeds once it is done, even if some other disk is absent.
func change(file *configFlag, req control.Request, asJSON bool) error {
	state, err := job(file, req, asJSON)
	if err == nil && req.New != "" && boot.UnderSystemd() {
		logFrom(slog.LevelInfo).Info("if systemd mounts this pool, run systemctl daemon-reload, so that it stops the pool before the new disk")
	}
	if err == nil && state == report.Damaged {
		return verdict(state)
	}
	return err
}

func printJSON(value any) error {
	text, err := quote.JSON(value)
	if err == nil {
		_, err = os.Stdout.Write(text)
	}
	return err
}
