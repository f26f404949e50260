// Package hosttpm ties a host to its machine's own TPM 2.0: the machine key
// (Identity), the freshness of its vTPMs (Anchor), and the proof of both the TPM
// and the boot to a certifying authority (Request, Authority).
package hosttpm

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net"
	"os"
	"slices"
	"syscall"
	"time"

	"github.com/google/go-tpm/tpm2"

	"capsule.example/capsule/runtime/wire"
)

const (
	// A response starts with a tag, a size and a code (TPM 2.0 Part 1, 18.2).
	sizeOffset, codeOffset, headerSize = 2, 6, 10
	maxResponseSize                    = 4096

	socketTimeout = 2 * time.Minute
	firstPause    = 10 * time.Millisecond
	longestPause  = time.Second
	// patience outlasts another user who has the TPM make an RSA key.
	patience   = 30 * time.Second
	maxHandles = 64
)

// busy lists the warnings after which a command may be sent again.
var busy = []error{tpm2.TPMRCRetry, tpm2.TPMRCYielded, tpm2.TPMRCTesting, tpm2.TPMRCNVRate, tpm2.TPMRCNVUnavailable}

// insist repeats try, with pauses, while it fails with one of passing.
func insist[T any](try func() (T, error), passing ...error) (T, error) {
	giveUp := time.Now().Add(patience)
	for pause := firstPause; ; pause = min(2*pause, longestPause) {
		result, err := try()
		if !slices.ContainsFunc(passing, func(p error) bool { return errors.Is(err, p) }) || time.Now().After(giveUp) {
			return result, err
		}
		time.Sleep(pause)
	}
}

// device is an open TPM, and a transport.TPM.
type device struct{ stream io.ReadWriteCloser }

// use lends work the TPM at path: a character device, or the socket of an
// emulator. Either may admit one user at a time, so it is never kept open.
func use(path string, work func(device) error) error {
	stream, err := insist(func() (io.ReadWriteCloser, error) { return openStream(path) }, syscall.EBUSY)
	if err != nil {
		return wire.Errorf(wire.Failed, "the TPM %q cannot be opened: %v", path, err).
			WithHint("give --tpm a TPM 2.0 that this user may open, usually /dev/tpmrm0")
	}
	defer stream.Close()
	d := device{stream}
	d.flushAll()
	defer d.flushAll()
	err = work(d)
	if _, explained := errors.AsType[*wire.Error](err); err == nil || explained {
		return err
	}
	return wire.Errorf(wire.Failed, "the TPM %q failed to %v", path, err).
		WithHint("it must be a TPM 2.0 with SHA-256 and P-256, whose owner and endorsement passwords are empty")
}

func openStream(path string) (io.ReadWriteCloser, error) {
	info, err := os.Stat(path)
	switch {
	case err != nil:
		return nil, errors.Unwrap(err)
	case info.Mode()&fs.ModeSocket != 0:
		conn, err := net.DialTimeout("unix", path, socketTimeout)
		if err != nil {
			return nil, err
		}
		return conn, conn.SetDeadline(time.Now().Add(socketTimeout))
	case info.Mode()&fs.ModeCharDevice != 0:
		// os.OpenFile would make it non-blocking, and Linux then answers a read
		// that comes before the response with an end of file.
		fd, err := syscall.Open(path, syscall.O_RDWR|syscall.O_CLOEXEC, 0)
		if err != nil {
			return nil, err
		}
		return os.NewFile(uintptr(fd), path), nil
	}
	return nil, errors.New("it is neither a device nor a socket")
}

// Send implements transport.TPM.
func (d device) Send(command []byte) ([]byte, error) {
	return insist(func() ([]byte, error) { return d.exchange(command) }, busy...)
}

func (d device) exchange(command []byte) ([]byte, error) {
	if _, err := d.stream.Write(command); err != nil {
		return nil, err
	}
	response, err := readResponse(d.stream)
	if err != nil {
		return nil, err
	}
	if code := tpm2.TPMRC(binary.BigEndian.Uint32(response[codeOffset:])); slices.Contains(busy, error(code)) {
		return nil, code
	}
	return response, nil
}

// readResponse offers a whole buffer, since a device drops what a read leaves.
func readResponse(r io.Reader) ([]byte, error) {
	buffer := make([]byte, maxResponseSize)
	n, err := io.ReadAtLeast(r, buffer, headerSize)
	if err != nil {
		return nil, err
	}
	size := binary.BigEndian.Uint32(buffer[sizeOffset:])
	if size < uint32(n) || size > maxResponseSize {
		return nil, fmt.Errorf("a response that claims to have %d bytes", size)
	}
	_, err = io.ReadFull(r, buffer[n:size])
	return buffer[:size], err
}

// flushAll frees the TPM's few slots, which a killed process leaves taken unless
// a resource manager stands between. One that does hides its other users' handles.
func (d device) flushAll() {
	for _, kind := range []tpm2.TPMHT{tpm2.TPMHTTransient, tpm2.TPMHTHMACSession} {
		listed, err := tpm2.GetCapability{Capability: tpm2.TPMCapHandles, Property: uint32(kind) << 24, PropertyCount: maxHandles}.Execute(d)
		if err != nil {
			return
		}
		if handles, err := listed.CapabilityData.Data.Handles(); err == nil {
			for _, handle := range handles.Handle {
				d.flush(handle)
			}
		}
	}
}

func (d device) flush(handle tpm2.TPMHandle) {
	_, _ = tpm2.FlushContext{FlushHandle: handle}.Execute(d) // a slot that stays taken shows in the next command
}

// object is a key that is loaded in the TPM.
type object struct {
	tpm2.NamedHandle
	public tpm2.TPMTPublic
}

func (o object) with(auth tpm2.Session) tpm2.AuthHandle {
	return tpm2.AuthHandle{Handle: o.Handle, Name: o.Name, Auth: auth}
}

// primary derives a key, which is the same each time for one TPM and template.
func (d device) primary(hierarchy tpm2.TPMHandle, template tpm2.TPMTPublic) (object, error) {
	created, err := tpm2.CreatePrimary{PrimaryHandle: hierarchy, InPublic: tpm2.New2B(template)}.Execute(d)
	if err != nil {
		return object{}, fmt.Errorf("make a primary key: %w", err)
	}
	public, err := created.OutPublic.Contents()
	if err != nil {
		return object{}, fmt.Errorf("describe a primary key: %w", err)
	}
	return object{tpm2.NamedHandle{Handle: created.ObjectHandle, Name: created.Name}, *public}, nil
}
