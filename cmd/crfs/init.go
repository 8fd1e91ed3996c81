package main

import (
	"cmp"
	"fmt"
	"log/slog"

	"github.com/spf13/cobra"

	"crfs/cmd/crfs/internal/report"
	"crfs/cmd/crfs/internal/secret"
	"crfs/cmd/crfs/internal/setup"
	"crfs/repaird"
)

func initCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "init -c FILE [flags] DISK...",
		Short: "Label disks as a new pool, and write its config",
		Long: `Each DISK is an empty directory on its own disk, here or at
ssh://[USER@]HOST[:PORT]/PATH. With no DISK, they are read from an existing
FILE. Nothing is written unless every check passes. With one DISK the pool
detects rot, but cannot heal it.

A DISK may also be s3://BUCKET[/PREFIX], on the server at AWS_ENDPOINT_URL. Its
keys come from AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or from the private
file at AWS_SHARED_CREDENTIALS_FILE.

With --keep-files the disks may hold files. Those stay as they are until
crfs ingest moves them in.

--encrypt asks for a passphrase, unless --key-file is given. It cannot be added
later, and a lost secret is a lost pool.

A --fast disk is an SSD, or a folder on one. It takes the changes while the hard
disks sleep, and adds no space. With just one, recent changes have no second copy.

With --survive-domain, any one host, or enclosure that --domain names, may fail
whole.

The tolerance defaults to 1 below four disks and else to 2; mscr implies half
the width. The width is auto unless the code is mscr or mbcr. crfs plan compares
the codes.`,
		Example: `  crfs init -c nas.toml /mnt/disk1 /mnt/disk2 /mnt/disk3 /mnt/disk4
  crfs init -c nas.toml --code mscr /mnt/usb[1-6]`,
		ValidArgsFunction: directories,
	}
	file, choice, index, force := addConfigFlag(cmd), addCodeFlags(cmd), addIndexFlag(cmd), addForceFlag(cmd)
	keepFiles := cmd.Flags().Bool("keep-files", false, "the disks hold files that will move in; each member is the new folder DISK/crfs")
	encrypt := cmd.Flags().Bool("encrypt", false, "encrypt all that the disks and the index hold")
	keyFile := addPathFlag(cmd, "key-file", "with --encrypt: the key in this `FILE` or pipe opens the pool; a file's path is kept in the config")
	compress := cmd.Flags().Bool("compress", false, "compress new data; the config's compress key switches that later")
	fast, enclosures := addFastFlag(cmd), addDomainFlag(cmd)
	cmd.RunE = action(func(args []string) error {
		disks, err := absoluteDisks(args...)
		if err != nil {
			return err
		}
		if *fast, err = absoluteDisks(*fast...); err != nil {
			return err
		}
		path, err := file.target()
		if err != nil {
			return err
		}
		created, err := setup.Create(path, disks, setup.Options{
			Index: *index, Choice: *choice, KeepFiles: *keepFiles, Force: *force, Compress: *compress, Fast: *fast, Enclosures: *enclosures,
			Encryption: setup.Encryption{On: *encrypt, KeyFile: *keyFile, Asker: secret.Stdin(), Log: logFrom(slog.LevelWarn)},
		})
		if err == nil {
			printCreated(created, *encrypt, *keyFile != "")
		}
		return err
	})
	return cmd
}

func printCreated(p setup.Created, encrypted, keyGiven bool) {
	warn(p.Warnings...)
	fmt.Printf("Created pool %s: %v on %s.\n", p.Config.Pool, p.Rule, report.Count(int64(len(p.Config.Disks)-len(p.Fast)), "disk"))
	printCapacity(p)
	if p.FastCopies == 1 {
		fmt.Println(report.OneFastDisk(len(p.Fast), cmp.Or(p.Config.Fast.SettleAfter, repaird.SettleAloneAfter)))
	} else if len(p.Fast) > 1 {
		fmt.Printf("Its %d fast disks mirror each other, and take the changes while the hard disks rest.\n", len(p.Fast))
	}
	if p.Roomier != "" {
		fmt.Println(p.Roomier)
	}
	if encrypted {
		printEncrypted(p, keyGiven)
	}
	next := []string{"crfs", "mount", "-c", p.Config.Path, "--daemon"}
	if keyGiven && p.Config.KeyFile == "" {
		next = append(next, "--key-file", "KEY")
	}
	fmt.Println("Next:", report.Command(append(next, "MOUNTPOINT")...))
	if len(p.Sources) > 0 {
		fmt.Println("Then:", report.Command(append([]string{"crfs", "ingest", "-c", p.Config.Path}, p.Sources...)...))
	}
}

func printCapacity(p setup.Created) {
	if tolerance := p.Rule.Code.Tolerance(); tolerance > 0 {
		fmt.Printf("It holds %s, and survives the loss of any %s.\n", report.Bytes(p.Usable), report.Count(int64(tolerance), "disk"))
	} else {
		fmt.Printf("It holds %s; %s.\n", report.Bytes(p.Usable), report.OneDiskOnly)
	}
	if p.Domains != "" {
		fmt.Println(p.Domains)
	}
}

func printEncrypted(p setup.Created, keyGiven bool) {
	what, add := "passphrase", []string{"crfs", "key", "add", "-c", p.Config.Path}
	if p.Config.KeyFile != "" {
		what = "key file"
	} else if keyGiven {
		what, add = "key", append(add, "--open-with", "KEY")
	}
	fmt.Printf("It is encrypted. If you lose the %s, the pool is lost: nobody can recover its files.\n", what)
	fmt.Println("Keep a copy away from this machine, or add a second key:", report.Command(add...))
	if len(p.Sources) > 0 {
		fmt.Println("The files that are on the disks now stay readable in their free space after they have moved in, until that is overwritten.")
	}
}
