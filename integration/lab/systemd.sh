#!/bin/bash
# Process 1 of a machine that runs systemd, until it hands over. It adds a service
# that runs /lab/run, leaves that command's output and exit status in /lab, and
# reboots.
export PATH=/opt/capsule:/usr/sbin:/usr/bin HOME=/root

# What has no bearing on a host would be most of an emulated boot.
leave_out() {
	# These are the profiles of desktop programs.
	find /etc/apparmor.d -maxdepth 1 -type f ! -name '*libvirt*' -delete
	cd /etc/systemd/system || exit
	# libvirt's daemons still start when their sockets are called.
	rm multi-user.target.wants/{libvirtd,virtlogd,libvirt-guests}.service
	for unit in getty.target timers.target {serial-getty@,modprobe@,ldconfig,kmod-static-nodes}.service \
		systemd-{logind,udevd,udev-trigger,hwdb-update,journal-catalog-update,journal-flush,random-seed}.service \
		systemd-udevd-{control,kernel}.socket {dev-hugepages,sys-fs-fuse-connections}.mount sys-kernel-{config,debug,tracing}.mount; do
		ln -s /dev/null "$unit"
	done
	cd /
}

if [ $$ = 1 ]; then
	if [ ! -d /opt/capsule ]; then
		cp -r /lab/bin /opt/capsule
		echo lab >/etc/hostname
		echo '127.0.0.1 localhost lab' >/etc/hosts
		rm -f /etc/libvirt/qemu/networks/autostart/*
		leave_out
		printf '%s\n' '[Unit]' 'After=apparmor.service' '[Service]' 'ExecStart=/bin/bash /lab/init.sh' >/etc/systemd/system/lab.service
		ln -s ../lab.service /etc/systemd/system/multi-user.target.wants/
	fi
	# As udev would.
	mount -t devtmpfs dev /dev
	modprobe kvm_amd
	chgrp kvm /dev/kvm
	chmod 660 /dev/kvm
	# The sign of life that is watched from outside.
	while sleep 1; do echo $EPOCHSECONDS >/lab/alive; done &>/dev/null &
	exec /sbin/init
fi

bash /lab/run >/lab/output 2>&1
status=$?
[ $status = 0 ] || journalctl --no-pager --lines 200 >>/lab/output
echo $status >/lab/status
systemctl reboot
