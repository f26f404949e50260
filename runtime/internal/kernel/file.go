//go:build linux && amd64

package kernel

import (
	"syscall"
	"unsafe"
)

// There is no file system. Descriptors 0 to 2 are always open and lead nowhere.
// The others are non-blocking eventfds and one epoll instance, which is what
// Go's network poller is made of.
const (
	maxFiles      = 16
	firstFile     = 3
	eventfdSize   = 8
	edgeTriggered = 1 << 31 // EPOLLET
)

type fileKind uint8

const (
	closed fileKind = iota
	eventFile
	epollFile
)

type file struct {
	kind       fileKind
	count      uint64
	unreported bool // count has risen since epoll last reported it
	watched    bool
	watch      syscall.EpollEvent
}

// fileOf returns the file at a descriptor, or nil if it is not of that kind.
func fileOf(fd uint64, kind fileKind) *file {
	if fd < firstFile || fd >= maxFiles || k.files[fd].kind != kind {
		return nil
	}
	return &k.files[fd]
}

func isOpen(fd uint64) bool { return fd < maxFiles && fileOf(fd, closed) == nil }

func openFile(kind fileKind) uint64 {
	for fd := range uint64(maxFiles) {
		if f := fileOf(fd, closed); f != nil {
			f.kind = kind
			return fd
		}
	}
	return failure(syscall.EMFILE)
}

func closeFile(fd uint64) uint64 {
	if !isOpen(fd) {
		return failure(syscall.EBADF)
	}
	if k.files[fd].kind == epollFile {
		for i := range k.files {
			k.files[i].watched = false
		}
	}
	if fd == k.device.fd {
		k.device.fd = 0
	}
	k.files[fd] = file{}
	return 0
}

func fcntl(fd, command uint64) uint64 {
	switch {
	case !isOpen(fd):
		return failure(syscall.EBADF)
	case command == syscall.F_GETFL && fd >= firstFile:
		return syscall.O_RDWR | syscall.O_NONBLOCK
	case command == syscall.F_GETFL, command == syscall.F_GETFD:
		return 0
	}
	return failure(syscall.EINVAL)
}

func eventfd(initial uint32) uint64 {
	fd := openFile(eventFile)
	if f := fileOf(fd, eventFile); f != nil {
		f.count = uint64(initial)
	}
	return fd
}

func read(fd, buffer, size uint64) uint64 {
	f := fileOf(fd, eventFile)
	switch {
	case fd < firstFile:
		return 0
	case f == nil:
		return failure(syscall.EBADF)
	case size < eventfdSize:
		return failure(syscall.EINVAL)
	case f.count == 0:
		return failure(syscall.EAGAIN)
	}
	*at[uint64](buffer), f.count = f.count, 0
	return eventfdSize
}

func write(fd, buffer, size uint64) uint64 {
	f := fileOf(fd, eventFile)
	switch {
	case fd < firstFile:
		discardOutput(stringAt(buffer, size))
		return size
	case f == nil:
		return failure(syscall.EBADF)
	case size < eventfdSize:
		return failure(syscall.EINVAL)
	}
	f.post(*at[uint64](buffer))
	return eventfdSize
}

func stringAt(address, size uint64) string { return unsafe.String(at[byte](address), size) }

// post adds to an eventfd, and completes the epoll_pwait of a waiting thread.
func (f *file) post(count uint64) {
	f.count += count
	f.unreported = true
	for id := range k.scheduler.slots {
		if t := threadByID(id); t.state == waitingOnEpoll {
			// The call's arguments are still in the thread's registers.
			if t.frame.rax = collectEvents(t.frame.rsi, t.frame.rdx); t.frame.rax != 0 {
				t.enqueueFirst()
			}
		}
	}
}

func epollCreate() uint64 {
	for fd := range uint64(maxFiles) {
		if fileOf(fd, epollFile) != nil {
			return failure(syscall.EMFILE)
		}
	}
	return openFile(epollFile)
}

func epollCtl(epoll, operation, fd, event uint64) uint64 {
	f := fileOf(fd, eventFile)
	if f == nil || fileOf(epoll, epollFile) == nil {
		return failure(syscall.EBADF)
	}
	f.watched = operation != syscall.EPOLL_CTL_DEL
	if f.watched {
		f.watch, f.unreported = *at[syscall.EpollEvent](event), true
	}
	return 0
}

func epollWait(epoll, events, capacity uint64, milliseconds int32) uint64 {
	if fileOf(epoll, epollFile) == nil {
		return failure(syscall.EBADF)
	}
	count := collectEvents(events, capacity)
	if count == 0 && milliseconds > 0 {
		block(waitingOnEpoll, now()+uint64(milliseconds)*millisecond)
	} else if count == 0 && milliseconds < 0 {
		block(waitingOnEpoll, never)
	}
	return count
}

func collectEvents(address, capacity uint64) (count uint64) {
	events := arrayAt[syscall.EpollEvent](address, min(capacity, maxFiles))
	for fd := range k.files {
		f := &k.files[fd]
		ready := f.watched && f.count != 0 && (f.unreported || f.watch.Events&edgeTriggered == 0)
		if ready && count < capacity {
			events[count] = f.watch
			events[count].Events = syscall.EPOLLIN
			f.unreported = false
			count++
		}
	}
	return count
}
