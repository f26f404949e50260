package main

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
)

// party is someone with a CAPSULE_HOME of her own.
type party string

const (
	alice    party = "alice"
	shop     party = "shop"
	operator party = "operator"
)

// shell shows and runs commands. After the first failure it does nothing.
type shell struct {
	ctx          context.Context
	program, dir string
	env          []string
	printed      bytes.Buffer
	err          error
}

func (s *shell) fail(err error) { s.err = cmp.Or(s.err, err) }

func (s *shell) check(ok bool, otherwise string) {
	if !ok {
		s.fail(errors.New(otherwise))
	}
}

func (s *shell) heading(text string) {
	if s.err == nil {
		fmt.Printf("\n== %s\n", text)
	}
}

func (s *shell) write(name string, content []byte) {
	s.fail(os.WriteFile(filepath.Join(s.dir, name), content, 0o644))
}

// run returns what the command printed.
func (s *shell) run(who party, wantExit int, args ...string) string {
	if s.err != nil {
		return ""
	}
	line := "capsule " + strings.Join(args, " ")
	fmt.Printf("\n%s$ %s\n", who, line)
	start := s.printed.Len()
	command := exec.CommandContext(s.ctx, s.program, args...)
	command.Dir, command.Env = s.dir, append(append(os.Environ(), s.env...), "CAPSULE_HOME="+filepath.Join(s.dir, string(who)))
	command.Stdout = io.MultiWriter(os.Stdout, &s.printed)
	command.Stderr = command.Stdout
	if err := command.Run(); command.ProcessState == nil {
		s.fail(err)
	} else if exit := command.ProcessState.ExitCode(); exit != wantExit {
		s.fail(fmt.Errorf("`%s` exited with %d, not %d", line, exit, wantExit))
	} else if exit != 0 {
		fmt.Printf("(exit %d)\n", exit)
	}
	return s.printed.String()[start:]
}
