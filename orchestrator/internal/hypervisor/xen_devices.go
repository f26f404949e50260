//go:build linux

package hypervisor

import (
	"errors"
	"os"
	"unsafe"

	"golang.org/x/sys/unix"

	"capsule.example/capsule/runtime/wire"
)

const (
	privcmdDevice = "/dev/xen/privcmd"
	evtchnDevice  = "/dev/xen/evtchn"
)

// From Linux's include/uapi/xen/privcmd.h and evtchn.h.
const (
	ioctlMmapBatchV2     = unsafe.Sizeof(mmapBatchV2{})<<16 | 'P'<<8 | 4
	ioctlBindUnboundPort = unsafe.Sizeof(uint32(0))<<16 | 'E'<<8 | 2
	ioctlNotify          = unsafe.Sizeof(uint32(0))<<16 | 'E'<<8 | 4
)

type mmapBatchV2 struct {
	count   uint32
	domain  uint16
	address *byte
	frames  *uint64
	errors  *int32
}

func checkXenDevices() error {
	for _, device := range []string{privcmdDevice, evtchnDevice} {
		switch err := unix.Access(device, unix.R_OK|unix.W_OK); {
		case errors.Is(err, os.ErrPermission):
			return wire.Errorf(wire.Failed, "this user may not open %s", device).WithHint("run a Xen host as root")
		case err != nil:
			return wire.Errorf(wire.Failed, "there is no %s", device).
				WithHint("run a Xen host in dom0, after: sudo modprobe -a xen-privcmd xen-evtchn")
		}
	}
	return nil
}

func ioctl(file *os.File, request uintptr, argument unsafe.Pointer) (result uintptr, err error) {
	raw, err := file.SyscallConn()
	if err != nil {
		return 0, err
	}
	var errno unix.Errno
	if err := raw.Control(func(fd uintptr) {
		result, _, errno = unix.Syscall(unix.SYS_IOCTL, fd, request, uintptr(argument))
	}); err != nil {
		return 0, err
	}
	if errno != 0 {
		return 0, errno
	}
	return result, nil
}

// mapForeign maps count pages of a domain, from its frame first on.
func mapForeign(domain uint16, first uint64, count int) ([]byte, error) {
	privcmd, err := os.OpenFile(privcmdDevice, os.O_RDWR, 0)
	if err != nil {
		return nil, err
	}
	defer privcmd.Close()
	area, err := unix.Mmap(int(privcmd.Fd()), 0, count*xenPageSize, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED)
	if err != nil {
		return nil, err
	}
	frames, failures := make([]uint64, count), make([]int32, count)
	for i := range frames {
		frames[i] = first + uint64(i)
	}
	_, err = ioctl(privcmd, ioctlMmapBatchV2, unsafe.Pointer(&mmapBatchV2{uint32(count), domain, &area[0], &frames[0], &failures[0]}))
	for _, failure := range failures {
		if err == nil && failure != 0 {
			err = unix.Errno(-failure)
		}
	}
	if err != nil {
		return nil, errors.Join(err, unix.Munmap(area))
	}
	return area, nil
}

// eventChannel is dom0's end of a channel that only one domain can bind.
type eventChannel struct {
	file *os.File
	port uint32
}

func openEventChannel(domain uint16) (*eventChannel, error) {
	file, err := os.OpenFile(evtchnDevice, os.O_RDWR|unix.O_NONBLOCK, 0)
	if err != nil {
		return nil, err
	}
	port, err := ioctl(file, ioctlBindUnboundPort, unsafe.Pointer(new(uint32(domain))))
	if err != nil {
		file.Close()
		return nil, err
	}
	return &eventChannel{file, uint32(port)}, nil
}

// notify fails only for a channel that is closed.
func (c *eventChannel) notify() { _, _ = ioctl(c.file, ioctlNotify, unsafe.Pointer(&c.port)) }

// wait returns after an event. Writing the port back lets the next one through.
func (c *eventChannel) wait() error {
	var port [4]byte
	_, err := c.file.Read(port[:])
	if err == nil {
		_, err = c.file.Write(port[:])
	}
	return err
}
