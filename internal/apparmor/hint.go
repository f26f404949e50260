package apparmor

import (
	"os"
	"regexp"
	"strings"

	"capsule.example/capsule/runtime/wire"
)

var (
	refusal   = regexp.MustCompile("Permission denied|Operation not permitted")
	plainWord = regexp.MustCompile(`^[\w/.+-]+$`)
)

// Explain gives Hint to an error of libvirt that reads as if AppArmor caused it.
func Explain(err error) error {
	if Enabled() && refusal.MatchString(err.Error()) {
		return wire.AsError(err).WithHint("%s", Hint())
	}
	return err
}

// Hint is the remedy for what may be a denial.
func Hint() string { return "if AppArmor denied it, run: " + InstallCommand() }

// InstallCommand is the command line that installs the rules. It has this
// program's path, which may be off root's PATH.
func InstallCommand() string {
	program, err := os.Executable()
	if err != nil {
		program = "capsule"
	}
	if !plainWord.MatchString(program) {
		program = "'" + strings.ReplaceAll(program, "'", `'\''`) + "'"
	}
	return "sudo " + program + " apparmor install"
}
