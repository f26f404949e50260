GO ?= go
LINT_VERSION = v2.15.0

HOST_PACKAGES = qemu-system-x86 libvirt-daemon libvirt-daemon-driver-qemu swtpm
TEST_PACKAGES = $(HOST_PACKAGES) curl python3-aiosmtpd

.PHONY: build demo test lint

build:
	$(GO) build -o bin/capsule ./cmd/capsule

demo:
	@scripts/install-packages $(HOST_PACKAGES)
	@$(MAKE) --no-print-directory build
	$(GO) run ./integration/demo bin/capsule

test:
	@scripts/install-packages $(TEST_PACKAGES)
	$(GO) test -timeout 40m ./...
