package apparmor

import (
	"errors"
	"io"
	"os"
	"strings"
	"syscall"
)

const (
	kernelLog = "/dev/kmsg"
	// auditLog takes the kernel log's place while auditd runs.
	auditLog = "/var/log/audit/audit.log"
	// maxLog bounds what is read of each log.
	maxLog = 4 << 20
	// maxRecord is the most that one read of kernelLog gives.
	maxRecord = 8 << 10
)

// DenialsDuring runs work, and returns what was denied meanwhile. As a rule only
// root may read the logs, and others get nothing.
func DenialsDuring(work func()) []Denial {
	var logs []int
	for _, path := range []string{kernelLog, auditLog} {
		// An os.File would wait for the kernel's next message.
		fd, err := syscall.Open(path, os.O_RDONLY|syscall.O_NONBLOCK|syscall.O_CLOEXEC, 0)
		if err != nil {
			continue
		}
		defer syscall.Close(fd)
		if _, err := syscall.Seek(fd, 0, io.SeekEnd); err == nil {
			logs = append(logs, fd)
		}
	}
	work()
	var text string
	for _, fd := range logs {
		text += readAvailable(fd) + "\n"
	}
	return parseDenials(text)
}

func readAvailable(fd int) string {
	var text strings.Builder
	for record := make([]byte, maxRecord); text.Len() < maxLog; {
		n, err := syscall.Read(fd, record)
		if n > 0 {
			text.Write(record[:n])
		} else if !errors.Is(err, syscall.EPIPE) { // which says that the kernel has dropped old records
			break
		}
	}
	return text.String()
}
