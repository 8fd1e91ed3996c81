package daemon

import (
	"errors"
	"fmt"
	"reflect"
	"slices"

	"crfs/blockstore"
	"crfs/cmd/crfs/internal/config"
	"crfs/cmd/crfs/internal/control"
	"crfs/cmd/crfs/internal/vet"
)

// Reload reads the config again and returns it, with warnings of what it could not apply. A file with a fault changes nothing.
func (p *Pool) Reload() (c *config.Config, warnings []string, err error) {
	err = p.reconfigure(func() (err error) {
		c, warnings, err = p.reload()
		return err
	})
	return c, warnings, err
}

// reconfigure runs one reload or remount at a time, and has Close wait for it.
func (p *Pool) reconfigure(change func() error) error {
	p.reloading.Lock()
	defer p.reloading.Unlock()
	done := make(chan error, 1)
	if !p.spawn(func() { done <- change() }) {
		return control.ErrClosing
	}
	return <-done
}

func (p *Pool) reload() (*config.Config, []string, error) {
	old, c, warnings, err := p.swapConfig()
	if err != nil {
		return nil, nil, errors.Join(err, errors.New("the old settings stay in force"))
	}
	if !reflect.DeepEqual(old.Alert, c.Alert) {
		go p.alerts.Swap(Alerts(c, p.id, p.opts.Log)).Close() // it gives what is queued a few seconds
	}
	p.store.SetCompress(c.Compress)
	p.keepSettings()
	p.repair.Reconfigure(p.repairOptions(c))
	p.configuring.Lock()
	p.applied = p.config.Load()
	p.configuring.Unlock()
	for _, m := range p.store.Status().Disks {
		if m.State != blockstore.Absent && !slices.Contains(c.Listed(), m.Path) {
			warnings = append(warnings, fmt.Sprintf("%q is a member but is not listed, so the next mount will miss it; list it again, or use crfs disk remove", m.Path))
		}
	}
	if c.KeyFile != old.KeyFile {
		if err := p.checkKeyFile(c); err != nil {
			warnings = append(warnings, "the next mount cannot use key_file: "+err.Error())
		}
	}
	return c, append(warnings, p.checkAdded(old, c)...), nil
}

// checkAdded warns of the paths that the owner has just listed. None is refused, as its disk may yet be mounted.
func (p *Pool) checkAdded(old, c *config.Config) (warnings []string) {
	var fit []string
	for _, dir := range c.Listed() {
		if slices.Contains(old.Listed(), dir) {
			continue
		}
		if err := p.checkBlank(dir); err != nil {
			warnings = append(warnings, err.Error())
		} else {
			fit = append(fit, dir)
		}
	}
	return slices.Concat(warnings, vet.Warnings(fit...), p.places(c).FarWarnings(fit...))
}

func (p *Pool) swapConfig() (old, c *config.Config, warnings []string, err error) {
	p.configuring.Lock()
	defer p.configuring.Unlock()
	old = p.config.Load()
	if c, err = config.Load(old.Path); err != nil {
		return nil, nil, nil, err
	}
	if c.Pool != "" && c.Pool != p.id {
		return nil, nil, nil, fmt.Errorf("%q now names pool %s, and this is pool %s", c.Path, c.Pool, p.id)
	}
	if err := p.places(c).Apart(); err != nil {
		return nil, nil, nil, err
	}
	// These were used once, to open and mount the pool.
	warnings = slices.Concat(
		keep("index", &c.Index, old.Index),
		keep("cache", &c.Cache, old.Cache),
		keep("write_buffer", &c.WriteBuffer, old.WriteBuffer),
		keep("disk_timeout", &c.DiskTimeout, old.DiskTimeout),
		keep("allow_other", &c.AllowOther, old.AllowOther),
	)
	if len(old.Buckets()) > 0 { // else only backups use them, which are opened anew each time
		warnings = append(warnings, keep("the server or the credentials file of [s3]", &c.S3.Settings, old.S3.Settings)...)
	}
	if !slices.Equal(c.SSHCommand, old.SSHCommand) {
		c.SSHCommand, warnings = old.SSHCommand, append(warnings, "ssh_command changes only at the next mount")
	}
	p.config.Store(c)
	return old, c, warnings, nil
}

func keep[T comparable](key string, setting *T, old T) []string {
	if *setting == old {
		return nil
	}
	*setting = old
	return []string{key + " changes only at the next mount"}
}
