PREFIX ?= /usr/local
FUZZTIME ?= 10s
SETUP ?= scripts/setup

# A Debian version must start with a digit.
VERSION ?= $(or \
	$(patsubst v%,%,$(shell git describe --tags --match 'v[0-9]*' --dirty 2>/dev/null)), \
	0.0.$(shell git rev-list --count HEAD 2>/dev/null || echo 0)$(addprefix +g,$(shell git rev-parse --short HEAD 2>/dev/null)))

LINT_VERSION := 2.15.0
LINT = $(if $(filter $(LINT_VERSION),$(shell golangci-lint version --short 2>/dev/null)),golangci-lint,go run github.com/golangci/golangci-lint/v2/cmd/golangci-lint@v$(LINT_VERSION))
NFPM := go run github.com/goreleaser/nfpm/v2/cmd/nfpm@v2.48.0

# Without cgo the binary is static. The tests run mkfs, which lies in sbin.
export CGO_ENABLED := 0
export PATH := $(PATH):/usr/sbin:/sbin

BUILD = go build -o bin/crfs -ldflags '-X main.version=$(VERSION)' ./cmd/crfs
SOURCES := go.mod go.sum docs/docs.go docs/config.md $(shell find $(wildcard cmd internal repaird fs blockstore coding gf256) -type f -name '[a-z]*' -not -path '*/testdata/*')
UNIT_PACKAGES = $(filter-out crfs/test/fuse% crfs/test/vm,$(shell go list -e ./...))

.PHONY: build demo test test-setup test-unit test-race test-arm64 test-fuse test-features test-features-all test-vm soak bench fuzz lint install uninstall deb clean
.NOTPARALLEL:

build:
	$(BUILD)

# A real target, so that `sudo make install` after `make` needs no Go.
bin/crfs: $(SOURCES)
	$(BUILD)

demo: build
	@$(SETUP) demo
	bin/crfs demo

test: test-unit test-race test-arm64 test-fuse test-features

test-setup:
	@$(SETUP) test

test-unit: test-setup
	go test $(UNIT_PACKAGES)

test-race: test-setup
	CGO_ENABLED=1 go test -race -short $(filter-out crfs/test/%,$(UNIT_PACKAGES))

test-arm64: test-setup
	GOARCH=arm64 go test -short -exec qemu-aarch64 ./gf256/... ./coding/...

# Go's test cache cannot see the binary that these tests build and run.
FUSE_TEST := go test -count=1 -timeout 15m ./test/fuse/...

# Slow tests that choose their pools' features themselves, so that a second pass would only repeat them.
OWN_FEATURES := PoolsOfEveryFormat|Upgrade|Demo|FeaturesWithEveryCode|Ciphertext|Planted|Passphrase|KeysChange|Compress|SourceCode|TestGuides
DATA_PATH := SuitesFeatures|PosixData|LinuxData|Scenario|EachCode|RebuildReads|ScrubFinds|TestSnapshot|APoolGrows|TestExtract|TestImport|PowerCutThen|AFullPool|SpaceComesBack

test-fuse: test-setup
	$(FUSE_TEST)

test-features: test-setup
	CRFS_FEATURES=encrypt,compress $(FUSE_TEST) -skip '$(OWN_FEATURES)'
	CRFS_FEATURES=encrypt $(FUSE_TEST) -run '$(DATA_PATH)'
	CRFS_FEATURES=compress $(FUSE_TEST) -run '$(DATA_PATH)'

test-features-all: test-setup
	CRFS_FEATURES=encrypt,compress $(FUSE_TEST)
	CRFS_FEATURES=encrypt $(FUSE_TEST)
	CRFS_FEATURES=compress $(FUSE_TEST)

test-vm: deb-amd64
	@$(SETUP) test-vm
	GOARCH=amd64 go test -c -o bin/fuse.test ./test/fuse
	go test -count=1 -timeout 90m -v ./test/vm -deb "$(CURDIR)/dist/crfs_$(VERSION)_amd64.deb" -mount-tests "$(CURDIR)/bin/fuse.test"

soak:
	go test -v ./test/sim -run TestSimulation -crashes 100000 -timeout 0
	go test -v ./test/stress -worlds 1500 -hosts 1000 -timeout 0
	CGO_ENABLED=1 go test -race ./test/stress -free -worlds 50 -timeout 0

bench: build
	@$(SETUP) bench
	go run ./test/bench

fuzz:
	scripts/fuzz $(FUZZTIME)

lint:
	$(LINT) run --allow-parallel-runners

install: bin/crfs
	PREFIX="$(PREFIX)" DESTDIR="$(DESTDIR)" packaging/install add bin/crfs

uninstall:
	PREFIX="$(PREFIX)" DESTDIR="$(DESTDIR)" packaging/install remove

deb: deb-amd64 deb-arm64

deb-%: build
	GOARCH=$* go build -o dist/crfs -trimpath -ldflags '-s -w -X main.version=$(VERSION)' ./cmd/crfs
	rm -rf dist/tree
	PREFIX=/usr DESTDIR=dist/tree packaging/install add dist/crfs
	ARCH=$* VERSION=$(VERSION) $(NFPM) package --config packaging/nfpm.yaml --packager deb --target dist/
	rm -r dist/tree dist/crfs

clean:
	rm -rf bin dist
