// Package vhost is the host's end of one guest's virtio-vsock device: a
// vhost-user back end that runs inside the launcher. It needs neither root nor
// the host kernel's AF_VSOCK, and works on Linux only.
//
// Open a Device, Listen on the ports that the guest may dial, and then start
// QEMU with sealed, shared memfd memory and a vhost-user-vsock-device on the
// Device's socket.
//
// The guest is hostile, and may rewrite its memory while it is being read.
// Every value is therefore copied out once, then checked, then used. A guest
// that breaks the protocol ends its own Device, and Device.Err says why.
//
// Section numbers refer to Virtual I/O Device (VIRTIO) Version 1.2. Message
// names are those of QEMU's docs/interop/vhost-user.rst.
package vhost
