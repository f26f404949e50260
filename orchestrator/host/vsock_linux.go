package host

import (
	"net"
	"os"

	"github.com/mdlayher/vsock"
	"golang.org/x/sys/unix"

	"capsule.example/capsule/runtime/wire"
)

// listenVsock is listen for the virtual machines that run on this one.
func listenVsock(port uint32) (*os.File, error) {
	fd, err := unix.Socket(unix.AF_VSOCK, unix.SOCK_STREAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return nil, wire.Errorf(wire.Failed, "this machine has no vsock: %v", err).WithHint("sudo modprobe vhost_vsock")
	}
	// Binding to any address would also let in the hypervisor, if this is itself a guest.
	if err = unix.Bind(fd, &unix.SockaddrVM{CID: unix.VMADDR_CID_HOST, Port: port}); err == nil {
		err = unix.Listen(fd, unix.SOMAXCONN)
	}
	if err != nil {
		unix.Close(fd)
		return nil, wire.Errorf(wire.Failed, "cannot listen on the vsock port %d: %v", port, err).
			WithHint("run `sudo modprobe vhost_vsock`, or choose another port with `capsule host start --vsock`")
	}
	return os.NewFile(uintptr(fd), "vsock"), nil
}

func vsockListener(file *os.File) (net.Listener, error) { return vsock.FileListener(file) }
