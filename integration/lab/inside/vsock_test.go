//go:build inlab

package inside

import (
	"context"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"capsule.example/capsule/integration/conformance"
)

// serviceInit is all that the service's machine runs.
const serviceInit = `#!/bin/busybox sh
/bin/busybox --install -s /bin
mkdir /proc /sys
mount -t proc proc /proc
mount -t sysfs sys /sys
mount -t devtmpfs dev /dev
for module in $(cat /modules); do insmod /$module; done
ip link set lo up
export CAPSULE_HOME=/home CAPSULE_PROXY_TOKEN=0123456789abcdef0123456789abcdef
echo "interfaces:" $(ls /sys/class/net)
capsule key import shop /shop.key
capsule ref add /hello.ref
capsule call hello Echo text=called --as shop
capsule proxy --as shop --listen 127.0.0.1:8080 >/listening &
until grep -q Listening /listening; do sleep 1; done
wget -q -O - --header "Authorization: Bearer $CAPSULE_PROXY_TOKEN" --header 'Content-Type: application/json' \
	--post-data '{"text":"proxied"}' http://127.0.0.1:8080/v1/capsules/hello/Echo
echo
reboot -f
`

const makeServiceInitrd = `
mkdir bin dev
cp /bin/busybox /opt/capsule/capsule bin/
for module in $(modprobe --show-depends -a virtio_pci vmw_vsock_virtio_transport | awk '!seen[$2]++ { print $2 }'); do
	cp "$module" .
	basename "$module" >>modules
done
find . | cpio --quiet -o -H newc >../initrd
`

const vsockPort = "7400"

// callFromServiceMachine boots a Linux guest that has no network card.
func callFromServiceMachine(t *testing.T, home conformance.Home) {
	files := filepath.Join(t.TempDir(), "files")
	if err := os.Mkdir(files, 0o700); err != nil {
		t.Fatal(err)
	}
	home.Must(t, "key", "export", "shop", "--private", "-o", filepath.Join(files, "shop.key"))
	home.Must(t, "ref", "hello", "--address", "vsock://2:"+vsockPort, "-o", filepath.Join(files, "hello.ref"))
	if err := os.WriteFile(filepath.Join(files, "init"), []byte(serviceInit), 0o755); err != nil {
		t.Fatal(err)
	}
	shell(t, "cd "+files+makeServiceInitrd)

	ctx, cancel := context.WithTimeout(t.Context(), 15*time.Minute)
	defer cancel()
	console, err := exec.CommandContext(ctx, "qemu-system-x86_64",
		"-nodefaults", "-no-reboot", "-display", "none", "-serial", "stdio", "-accel", "kvm", "-cpu", "host", "-m", "384",
		"-device", "vhost-vsock-pci,guest-cid=42", "-kernel", "/vmlinuz", "-initrd", filepath.Join(files, "..", "initrd"),
		"-append", "console=ttyS0 quiet mitigations=off nosoftlockup no_timer_check panic=-1",
	).CombinedOutput()
	for _, want := range []string{"interfaces: lo\r\n", `{"text":"called"}`, `{"text":"proxied"}`} {
		if err != nil || !strings.Contains(string(console), want) {
			t.Fatalf("the service's machine did not print %q (%v):\n%s", want, err, console)
		}
	}
}
