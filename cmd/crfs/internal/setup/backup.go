package setup

import (
	"fmt"
	"slices"

	"crfs/blockstore"
	"crfs/cmd/crfs/internal/config"
	"crfs/cmd/crfs/internal/vet"
	"crfs/internal/crypt"
	"crfs/internal/disk"
)

// CreateBackup is Create for a pool that gets no config file. c is the config of the pool that it is a backup of, with
// the disks, the index and the id of the new one. Of opts it takes the code, the enclosures, Compress and Force.
func CreateBackup(c *config.Config, id blockstore.PoolID, key *crypt.Secret, opts Options) (Created, error) {
	seats, err := seatsOf(c.Disks, 0, opts.Enclosures)
	if err != nil {
		return Created{}, err
	}
	rule, err := opts.Choice.newRule(seats)
	if err != nil {
		return Created{}, err
	}
	warnings, err := checkDisks(c, opts.Force)
	if err != nil {
		return Created{}, err
	}
	infos := make([]disk.Info, len(c.Disks))
	for i, path := range c.Disks {
		if infos[i], err = measureWritable(c.Remote(), "disk", path); err != nil {
			return Created{}, err
		}
	}
	if err := vet.OneNameEach(c.Disks, infos); err != nil && rule.SurviveDomain && !opts.Force {
		return Created{}, fmt.Errorf("%w, or give --force", err)
	}
	created := Created{
		Config: c, Rule: rule, Usable: blockstore.UsableWith(rule, infos), Domains: domainsNote(rule, seats),
		Warnings: slices.Concat(warnings, sharedDevices(c.Disks, infos), unencrypted(c, key)),
	}
	if created.Usable == 0 {
		return Created{}, tooSmall(rule)
	}
	_, err = blockstore.CreateWith(blockstore.Options{
		Paths: c.Disks, Pool: id, Timeout: c.DiskTimeout, Secret: key, Compress: opts.Compress,
		Enclosures: enclosuresOf(c.Disks, seats), Remote: c.Remote(), Admit: func(string) (bool, error) { return opts.Force, nil },
	}, rule)
	return created, err
}
