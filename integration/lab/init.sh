#!/bin/bash
# Process 1 of the lab. It starts the machine's daemons, runs /lab/run, and
# leaves that command's output and exit status in /lab.
export PATH=/opt/capsule:/usr/sbin:/usr/bin HOME=/root

start_system() {
	mount -t proc proc /proc
	mount -t sysfs sys /sys
	mount -t securityfs security /sys/kernel/security
	mount -t devtmpfs dev /dev
	mkdir /dev/pts /dev/shm
	mount -t devpts -o gid=5 pts /dev/pts
	mount -t tmpfs shm /dev/shm
	mount -t tmpfs -o mode=755 run /run
	ln -s /proc/self/fd /dev/fd
	hostname lab
	echo '127.0.0.1 localhost lab' >/etc/hosts
	ip link set lo up
	cp -r /lab/bin /opt/capsule
	chmod -R a+rX /opt/capsule
	# There is no network to start.
	rm -f /etc/libvirt/qemu/networks/autostart/*
}

start_libvirt() {
	virtlogd --daemon
	libvirtd --daemon
	until [ -S /run/libvirt/libvirt-sock ]; do sleep 0.2; done
}

start_xen() {
	modprobe -a xen-evtchn xen-gntdev xen-privcmd xenfs virtio_console
	# Outgoing connections keep clear of the ports that are chosen outside.
	sysctl -q net.ipv4.ip_local_port_range='61000 65001'
	mount -t xenfs xen /proc/xen
	mkdir -p /run/xen /run/xenstored /var/lib/xen /var/log/xen/console
	local bin=/usr/lib/xen-4.17/bin
	$bin/xenstored --pid-file /run/xenstored.pid
	$bin/xen-init-dom0
	# It keeps all that any guest writes to Xen's console, for the tests to search.
	$bin/xenconsoled --log=guest --log-dir=/var/log/xen/console
	start_libvirt
	virsh -c xen:///system list >/dev/null
}

# As Debian's udev rules and services would.
start_kvm() {
	modprobe -a kvm_amd vhost_vsock
	chgrp kvm /dev/kvm /dev/vhost-vsock
	chmod 660 /dev/kvm /dev/vhost-vsock
	mkdir -p /run/dbus
	dbus-daemon --system
	/usr/lib/polkit-1/polkitd --no-debug &
	# Each emulator costs libvirtd seconds, and its first look at one can take
	# longer than a host waits for an answer.
	rm /usr/bin/qemu-system-i386
	start_libvirt
	virsh -c qemu:///system domcapabilities >/dev/null
}

start_system
# The sign of life that is watched from outside.
while sleep 5; do echo $SECONDS >/lab/alive; done &
if [ -d /proc/xen ]; then start_xen; else start_kvm; fi

bash /lab/run >/lab/output 2>&1
echo $? >/lab/status
echo o >/proc/sysrq-trigger
sleep infinity
