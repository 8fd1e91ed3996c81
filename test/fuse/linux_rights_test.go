package fuse_test

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"testing"

	"golang.org/x/sys/unix"
)

func TestLinuxRights(t *testing.T) {
	needRoot(t)
	needTools(t, "setfacl", "rsync", "setpriv")
	runPosixCases(t, map[string]posixCase{
		"lists are enforced": linuxListsEnforced, "lists as on the host": linuxListsAsOnTheHost, "setgid": linuxSetgid,
	}, "--allow-other")
}

func linuxListsEnforced(t *testing.T, at posixDir) func(*testing.T) {
	at.shell(t, `umask 077; touch granted masked denied; mkdir shared; chmod 644 denied
		setfacl -m u:$1:rw granted masked; chmod g-w masked; setfacl -m u:$1:- denied
		setfacl -m u:$1:rx -m d:u:$1:rw shared; touch shared/new`, fmt.Sprint(posixUser))
	return func(t *testing.T) {
		at.allows(t, ": >>granted && cat masked && : >>shared/new")
		at.refuses(t, ": >>masked", "Permission denied")
		at.refuses(t, "cat denied", "Permission denied")
		at.refuses(t, "setfacl -m o::rw granted", "not permitted")
	}
}

// listsScript makes a tree that meets each rule of inheritance, of the mask and of the umask.
const listsScript = `umask 027; mkdir tree; cd tree; mkdir plain full minimal; touch plain/file; mkfifo plain/fifo
	setfacl -m d:u:7:rwx,d:g:8:rx,d:o::r full; setfacl -m d:o::rwx minimal
	for d in full minimal; do mkdir $d/dir; touch $d/file $d/dir/deep $d/chmod $d/stripped; mkfifo $d/fifo; ln -s file $d/link; done
	chmod 715 full/chmod; setfacl -b full/stripped; setfacl -k minimal/dir plain; setfattr -n user.a -v b plain/file
	setfacl -m u::r,g:9:w plain/file; setfacl --set u::rwx,g::-,o::r minimal/stripped`

func listsOf(t *testing.T, dir string) string {
	t.Helper()
	return posixDir(dir).shell(t, "find . ! -type l | LC_ALL=C sort | xargs getfacl -n; find . -printf '%p %m\n' | LC_ALL=C sort")
}

func linuxListsAsOnTheHost(t *testing.T, at posixDir) func(*testing.T) {
	host := posixDir(scratch(t))
	host.shell(t, listsScript)
	at.shell(t, listsScript)
	at.shell(t, `cp -a "$1" cp; rsync -aA "$1/" rsync`, host.join("tree"))
	want := listsOf(t, host.join("tree"))
	return func(t *testing.T) {
		for _, name := range []string{"tree", "cp", "rsync"} {
			posixEqual(t, "the lists of "+name, listsOf(t, at.join(name)), want)
		}
	}
}

func linuxSetgid(t *testing.T, at posixDir) func(*testing.T) {
	changes := map[string]string{
		"write": "echo >>$0", "direct": "dd if=/dev/zero of=$0 count=1 oflag=direct conv=notrunc", "fallocate": "fallocate -l 100 $0",
		"truncate": "truncate -s 1 $0", "setfacl": "setfacl -m u:7:r $0",
	}
	want := map[string]uint32{}
	for name, line := range changes {
		for groups, mode := range map[string]uint32{"--clear-groups": 0o666, fmt.Sprint("--groups=", posixGroup): 0o2666} {
			path, owner := at.join(name+groups), 0
			if want[path] = mode; name == "setfacl" {
				owner = posixUser
			}
			posixWrite(t, path, "text")
			check(t, errors.Join(os.Chown(path, owner, posixGroup), unix.Chmod(path, 0o2666)))
			tool(t, "setpriv", "--reuid", fmt.Sprint(posixUser), "--regid", fmt.Sprint(posixUser), groups, "sh", "-c", line, path)
		}
	}
	return func(t *testing.T) {
		for path, mode := range want {
			posixEqual(t, "the mode of "+filepath.Base(path), fmt.Sprintf("%o", posixStat(t, path).Mode&0o7777), fmt.Sprintf("%o", mode))
		}
	}
}

func TestLinuxExtractKeepsLists(t *testing.T) {
	needTools(t, "setfacl", "setfattr")
	healthyAndPulled(t, threeDirs, func(t *testing.T, p *pool) {
		posixDir(p.mount().mnt).shell(t, listsScript)
		want := listsOf(t, p.path("tree"))
		p.unmount()
		posixDir(p.dir).shell(t, "mkdir out; setfacl -m d:u:99:rwx out")
		if r := p.run("extract", filepath.Join(p.dir, "out")); r.code != exitDegraded {
			r.exits(exitOK)
		}
		posixEqual(t, "the lists", listsOf(t, filepath.Join(p.dir, "out/tree")), want)
	})
}

// sambaConfig is the share of docs/sharing.md, on a server that keeps all its files in one directory.
const sambaConfig = `[global]
interfaces = lo
bind interfaces only = yes
load printers = no
private dir = %[1]s
lock directory = %[1]s
state directory = %[1]s
cache directory = %[1]s
pid directory = %[1]s
ncalrpc dir = %[1]s/rpc
log file = %[1]s/log
[nas]
path = %[2]s
read only = no
vfs objects = acl_xattr
map acl inherit = yes
`

// The server has a network of its own, with nothing but loopback, and ends with the script.
const sambaScript = `ip link set lo up; cd "$0"; conf="--configfile=$0/smb.conf"
	printf 'secret\nsecret\n' | smbpasswd -c smb.conf -s -a root >/dev/null
	smbd $conf --foreground --no-process-group </dev/null &
	client() { smbclient $conf -U root%secret //127.0.0.1/nas -c "$1"; }
	cacls() { smbcacls $conf -U root%secret //127.0.0.1/nas --numeric "$@"; }
	until client ls >/dev/null 2>&1; do kill -0 $!; sleep 0.1; done
	eval "$1"`

func TestLinuxSamba(t *testing.T) {
	needRoot(t)
	needTools(t, "smbd", "smbclient", "smbcacls", "ip", "getfacl")
	healthyAndPulled(t, threeDirs, func(t *testing.T, p *pool) {
		home, want := posixDir(scratch(t)), randomBytes(1, mib)
		posixWrite(t, home.join("smb.conf"), fmt.Sprintf(sambaConfig, home, p.mnt))
		posixWrite(t, home.join("photo"), string(want))
		samba := func(lines string) result {
			return execute(t, nil, "unshare", "--net", "--pid", "--kill-child", "sh", "-ec", sambaScript, string(home), lines).exits(exitOK)
		}
		entry := fmt.Sprintf("ACL:S-1-22-1-%d:0/0x3/0x001f01ff", nobody)
		p.mount("--allow-other")
		samba("client 'mkdir dir'; cacls dir --add " + entry + `; client 'put photo dir/new; rename dir/new dir/photo'`)
		p.remount("--allow-other")
		samba("cacls dir; client 'get dir/photo back'").says(entry)
		expectFile(t, home.join("back"), want)
		execute(t, nil, "getfacl", "-n", p.path("dir/photo")).says(fmt.Sprintf("user:%d:rwx", nobody))
	})
}
