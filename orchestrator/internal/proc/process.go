//go:build linux

package proc

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"strconv"
	"strings"
	"time"

	"golang.org/x/sys/unix"
)

// killTimeout is how long a killed process may take to go.
const killTimeout = 30 * time.Second

// Process names one process for good: its pid alone may be given to another.
type Process struct {
	PID   int
	Start uint64 // in clock ticks since the machine booted
}

// Find returns the process that has the pid now.
func Find(pid int) (Process, error) {
	s, err := readStat(pid)
	return Process{pid, s.start}, err
}

// Running reports whether the process has not yet begun to exit. One that has
// let go of its locks by dying is not running.
func (p Process) Running() bool {
	s, err := readStat(p.PID)
	return err == nil && s.start == p.Start && !s.zombie && !s.exiting
}

// Kill ends the process, and returns once it has let go of its files and
// memory. It does nothing if the process is gone already.
func (p Process) Kill() error {
	fd, err := unix.PidfdOpen(p.PID, 0)
	if err == nil {
		defer unix.Close(fd)
	}
	// Checked after the pidfd is open, so that the pid cannot change hands in between.
	now, findErr := Find(p.PID)
	if errors.Is(findErr, os.ErrNotExist) || errors.Is(findErr, unix.ESRCH) || findErr == nil && now != p {
		return nil
	}
	if err == nil {
		err = findErr
	}
	if err == nil {
		err = unix.PidfdSendSignal(fd, unix.SIGKILL, nil, 0)
	}
	if err == nil {
		err = awaitExit(fd)
	}
	if err != nil && !errors.Is(err, unix.ESRCH) {
		return fmt.Errorf("end process %d: %w", p.PID, err)
	}
	return nil
}

func awaitExit(pidfd int) error {
	for deadline := time.Now().Add(killTimeout); time.Until(deadline) > 0; {
		ready, err := unix.Poll([]unix.PollFd{{Fd: int32(pidfd), Events: unix.POLLIN}}, int(time.Second.Milliseconds()))
		if ready > 0 || err != nil && !errors.Is(err, unix.EINTR) {
			return err
		}
	}
	return errors.New("it outlives SIGKILL")
}

// stat is a part of /proc/PID/stat; see proc_pid_stat(5).
type stat struct {
	name    string
	zombie  bool
	exiting bool
	parent  int
	session int
	start   uint64
}

func readStat(pid int) (stat, error) {
	text, err := os.ReadFile("/proc/" + strconv.Itoa(pid) + "/stat")
	if err != nil {
		return stat{}, err
	}
	return parseStat(text)
}

func parseStat(text []byte) (stat, error) {
	// Positions among the fields after the name, which may hold any character.
	const state, parent, session, flags, start = 0, 1, 3, 6, 19
	const exitingFlag = 0x4 // PF_EXITING
	open, closing := bytes.IndexByte(text, '('), bytes.LastIndexByte(text, ')')
	fields := strings.Fields(string(text[closing+1:]))
	if open < 0 || closing < open || len(fields) <= start {
		return stat{}, errors.New("malformed process status")
	}
	s := stat{name: string(text[open+1 : closing]), zombie: fields[state] == "Z"}
	bits, err := strconv.ParseUint(fields[flags], 10, 32)
	s.exiting = bits&exitingFlag != 0
	errs := [4]error{3: err}
	s.parent, errs[0] = strconv.Atoi(fields[parent])
	s.session, errs[1] = strconv.Atoi(fields[session])
	s.start, errs[2] = strconv.ParseUint(fields[start], 10, 64)
	return s, errors.Join(errs[:]...)
}
