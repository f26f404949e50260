package host

import (
	"os"

	"golang.org/x/sys/unix"
)

// logLimit is the size at which the log is set aside, in place of the one before.
const logLimit = 16 << 20

func openLog(path string) (*os.File, error) {
	return os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o600)
}

// rotatingLog writes to file, which is open on path. It keeps the descriptor's
// number, so that a panic on standard error lands in the present log too.
type rotatingLog struct {
	file *os.File
	path string
}

func (l rotatingLog) Write(p []byte) (int, error) {
	if info, err := l.file.Stat(); err == nil && info.Size() >= logLimit && l.rotate() != nil {
		_ = l.file.Truncate(0) // the bound matters more than old lines
	}
	return l.file.Write(p)
}

func (l rotatingLog) rotate() error {
	if err := os.Rename(l.path, l.path+".old"); err != nil && !os.IsNotExist(err) {
		return err
	}
	next, err := openLog(l.path)
	if err != nil {
		return err
	}
	defer next.Close()
	return unix.Dup3(int(next.Fd()), int(l.file.Fd()), 0)
}
