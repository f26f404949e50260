#!/bin/bash
# Usage, as root: root.sh MIRROR FOLDER SUITE PACKAGE...
# Makes a machine's disk, kernel and initial RAM disk in FOLDER, and Xen if it is
# among the packages.
set -euo pipefail
mirror=$1 out=$2 suite=$3
shift 3
tree=$out/tree
umask 022
PATH=$PATH:/usr/sbin:/sbin
trap 'rm -rf --one-file-system "$tree"' EXIT

# apt fetches as a user of its own, who may not be able to reach FOLDER.
INITRD=No mmdebstrap --mode=root --variant=essential --include="$*" \
	--keyring=/usr/share/keyrings/debian-archive-keyring.gpg \
	--aptopt='APT::Sandbox::User "root"' \
	--aptopt='Acquire::Retries "5"' \
	--dpkgopt=force-unsafe-io \
	--dpkgopt='path-exclude=/usr/share/doc/*' \
	--dpkgopt='path-exclude=/usr/share/locale/*' \
	"$suite" "$tree" ${mirror:+"$mirror"}

if [ -e "$tree/boot/xen-4.17-amd64.gz" ]; then
	gunzip <"$tree/boot/xen-4.17-amd64.gz" >"$out/xen"
	# Under TCG, Xen hides this feature from dom0, and libvirt then finds no CPU model.
	sed -i "/'vme'/d" "$tree/usr/share/libvirt/cpu_map/x86_486.xml"
fi
mkdir "$tree/lab"

# The RAM disk mounts the disk and the shared folder, and runs the init in there.
initrd=$tree/tmp/initrd
mkdir -p "$initrd"/{bin,dev,root}
cp "$tree/bin/busybox" "$initrd/bin/"
release=$(ls "$tree/lib/modules")
{
	echo '#!/bin/busybox sh'
	chroot "$tree" modprobe -S "$release" --show-depends -a virtio_pci virtio_blk crc32c_generic ext4 9pnet_virtio 9p |
		awk '$1 == "insmod" && !seen[$2]++ { print $2 }' |
		while read -r module; do
			name=$(basename "$module" .xz)
			case $module in
			*.xz) "$initrd/bin/busybox" xzcat "$tree$module" ;;
			*) cat "$tree$module" ;;
			esac >"$initrd/$name"
			echo "busybox insmod /$name"
		done
	echo 'busybox mount -t devtmpfs dev /dev'
	echo 'busybox mount -t ext4 -o nobarrier,noatime /dev/vda /root'
	echo 'busybox mount -t 9p -o trans=virtio,msize=512000 lab /root/lab'
	echo 'exec busybox switch_root /root /bin/bash /lab/init.sh'
} >"$initrd/init"
chmod +x "$initrd/init"
(cd "$initrd" && find . | bin/busybox cpio -o -H newc) >"$out/initrd"
rm -r "$initrd"

cp "$tree/boot/vmlinuz-$release" "$out/linux"
mke2fs -q -t ext4 -O ^has_journal -d "$tree" "$out/disk" 3G
chmod a+r "$out"/*
