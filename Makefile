GO ?= go

LINT_VERSION = v2.15.0
LINT = $(CURDIR)/bin/golangci-lint-$(LINT_VERSION)
# Code behind these tags is linted and vetted too.
TAGS = dist,lab,inlab

HOST_PACKAGES = qemu-system-x86 libvirt-daemon libvirt-daemon-driver-qemu swtpm
TEST_PACKAGES = $(HOST_PACKAGES) curl docker-registry etcd-server fish git iproute2 openssl python3-aiosmtpd util-linux zsh

# Tests boot guests, so two packages at a time keep a small machine busy.
TEST = $(GO) test -p 2 -timeout 40m

# One toolchain of each release of Go that builder/tested.go lists.
TOOLCHAINS = go1.26.8 go1.27.3
OTHER_TOOLCHAINS = $(filter-out $(basename $(shell $(GO) env GOVERSION)).%,$(TOOLCHAINS))
# Between them these boot every built-in layer and a custom one, and restore, move and upgrade a capsule.
GUEST_BOOTS = SelectedGo|Mebibyte|MemoryFlat|Trading|Watch|Ads|Crowd|Document|OfYourOwn|Payment|Access|Notify|SecretStaysInside|NewestSnapshot|FollowAMove|ReleasedImage

.PHONY: build demo test test-other-go test-race test-dist test-lab test-mutants lint bench lines dist

build:
	$(GO) build -o bin/capsule ./cmd/capsule

demo:
	@scripts/install-packages $(HOST_PACKAGES)
	@$(MAKE) --no-print-directory build
	$(GO) run ./integration/demo bin/capsule

test:
	@scripts/install-packages $(TEST_PACKAGES)
	$(TEST) ./...

# Go's runtime and library are part of every guest. The second command leaves
# the host's side to the usual Go, which has compiled it already.
test-other-go:
	@scripts/install-packages $(TEST_PACKAGES)
	@$(MAKE) --no-print-directory build
	for toolchain in $(OTHER_TOOLCHAINS); do \
		GOTOOLCHAIN=$$toolchain $(TEST) -short ./runtime/... ./images/... ./policies/... ./internal/image && \
		CAPSULE_TEST_BINARY='$(CURDIR)/bin/capsule' $(TEST) -count 1 -exec "env GOTOOLCHAIN=$$toolchain" -run '$(GUEST_BOOTS)' ./integration || exit 1; \
	done

# The tests under integration/ drive a separate program, in which the detector sees nothing.
# Those that are skipped run on one goroutine, and the last counts allocations, which it distorts.
test-race:
	@scripts/install-packages $(TEST_PACKAGES) gcc libc6-dev
	$(TEST) -race -short -skip 'TestSimulation|TestCrashAtEveryStep|TestLimitsComeBeforeTheMemoryIsTaken' $$($(GO) list ./... | grep -v /integration)

test-dist:
	@scripts/install-packages $(HOST_PACKAGES) git systemd
	$(TEST) -tags dist ./integration/dist

test-lab:
	@scripts/install-packages $(HOST_PACKAGES) mmdebstrap debian-archive-keyring e2fsprogs
	$(TEST) -tags lab ./integration/lab/...

test-mutants:
	$(GO) run ./integration/mutants

$(LINT):
	GOBIN=$(CURDIR)/bin $(GO) install github.com/golangci/golangci-lint/v2/cmd/golangci-lint@$(LINT_VERSION)
	mv bin/golangci-lint $@

lint: $(LINT)
	$(GO) build ./...
	$(GO) vet -tags $(TAGS) ./...
	$(LINT) run --build-tags $(TAGS) ./...
	$(LINT) run --build-tags nanos ./runtime/internal/platform
	cd integration/cedarbench && $(GO) vet ./... && $(LINT) run ./...

bench:
	@scripts/install-packages $(HOST_PACKAGES) xz-utils
	$(GO) run ./integration/bench

lines:
	@$(GO) run ./integration/bench -only lines

dist:
	scripts/dist.sh
