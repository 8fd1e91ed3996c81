# `make deb` sets the variables and fills the tree.
name: crfs
version: ${VERSION}
version_schema: none
arch: ${ARCH}
section: admin
priority: optional
maintainer: The crfs project
description: |
  erasure-coded FUSE filesystem for a home NAS
  crfs spreads files over several disks so that any chosen number of them may
  fail, checks every block that it reads, and rebuilds replaced disks by itself.
depends: [fuse3]
suggests: [openssh-client, smartmontools]
contents:
  - {src: dist/tree/usr, dst: /usr, type: tree}
scripts:
  postinstall: packaging/reload-systemd
  postremove: packaging/reload-systemd
