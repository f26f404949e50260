package keyring

import (
	"fmt"
	"os"
	"runtime"

	"golang.org/x/term"

	"capsule.example/capsule/runtime/wire"
)

// PassphraseVariable is the environment variable that stands in for a terminal.
const PassphraseVariable = "CAPSULE_PASSPHRASE"

// AskPassphrase returns CAPSULE_PASSPHRASE, or else asks on the terminal.
func AskPassphrase(name string) (string, error) {
	if passphrase := os.Getenv(PassphraseVariable); passphrase != "" {
		return passphrase, nil
	}
	return prompt(name, "Passphrase for "+name)
}

// EnvironmentPassphrase is AskPassphrase for programs that must never prompt.
func EnvironmentPassphrase(name string) (string, error) {
	if passphrase := os.Getenv(PassphraseVariable); passphrase != "" {
		return passphrase, nil
	}
	return "", wire.Errorf(wire.Invalid, "the key %s needs a passphrase", name).WithHint("set %s", PassphraseVariable)
}

// NewPassphrase is AskPassphrase for a passphrase being chosen: it asks twice.
func NewPassphrase(name string) (string, error) {
	if passphrase := os.Getenv(PassphraseVariable); passphrase != "" {
		return passphrase, nil
	}
	first, err := prompt(name, "New passphrase for "+name)
	if err != nil {
		return "", err
	}
	if first == "" {
		return "", wire.Errorf(wire.Invalid, "the passphrase is empty")
	}
	second, err := prompt(name, "The same again")
	if err != nil {
		return "", err
	}
	if first != second {
		return "", wire.Errorf(wire.Invalid, "the two passphrases differ")
	}
	return first, nil
}

// prompt asks only when someone can see the question. It reads the terminal
// itself, since standard input may carry a batch.
func prompt(name, question string) (string, error) {
	if !term.IsTerminal(int(os.Stderr.Fd())) {
		return EnvironmentPassphrase(name)
	}
	terminal := os.Stdin
	if !term.IsTerminal(int(terminal.Fd())) {
		device := "/dev/tty"
		if runtime.GOOS == "windows" {
			device = "CONIN$"
		}
		var err error
		if terminal, err = os.OpenFile(device, os.O_RDWR, 0); err != nil {
			return EnvironmentPassphrase(name)
		}
		defer terminal.Close()
	}
	fmt.Fprintf(os.Stderr, "%s: ", question)
	answer, err := term.ReadPassword(int(terminal.Fd()))
	fmt.Fprintln(os.Stderr)
	if err != nil {
		return "", wire.Errorf(wire.Invalid, "cannot read the passphrase: %v", err).WithHint("set %s", PassphraseVariable)
	}
	return string(answer), nil
}

func wrongPassphrase(name string) error {
	return wire.Errorf(wire.Invalid, "wrong passphrase for the key %s", name)
}
