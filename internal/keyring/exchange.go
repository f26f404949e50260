package keyring

import (
	"bytes"
	"crypto/ed25519"
	"crypto/x509"
	"encoding/pem"
	"errors"
	"strings"

	"filippo.io/edwards25519"
	"golang.org/x/crypto/ssh"

	"capsule.example/capsule/internal/textfile"
	"capsule.example/capsule/policies"
	"capsule.example/capsule/runtime/wire"
)

// Import stores the key in data, a file's bytes in any form that ParsePublic or
// ParsePrivate reads. A private key is stored under passphrase or, if that is
// empty, under the one that it came with.
func (k *Keyring) Import(name string, data []byte, passphrase string) (Entry, error) {
	text, err := decode(data)
	if err != nil {
		return Entry{}, err
	}
	if !bytes.Contains(text, []byte("PRIVATE KEY-----")) {
		public, err := ParsePublic(string(text))
		if err != nil {
			return Entry{}, err
		}
		return k.AddPublic(name, public)
	}
	private, err := ParsePrivate(text, func() (string, error) {
		old, err := k.Passphrase(name)
		if passphrase == "" {
			passphrase = old
		}
		return old, err
	})
	if err != nil {
		return Entry{}, err
	}
	return k.AddPrivate(name, private, passphrase)
}

// ExportPrivate returns a private key in OpenSSH's format. A protected key stays
// under its passphrase.
func (k *Keyring) ExportPrivate(name string) ([]byte, error) {
	var passphrase string
	fresh := Open(k.home)
	fresh.Passphrase = func(name string) (_ string, err error) {
		passphrase, err = k.Passphrase(name)
		return passphrase, err
	}
	private, err := fresh.Private(name)
	if err != nil {
		return nil, err
	}
	var block *pem.Block
	if passphrase == "" {
		block, err = ssh.MarshalPrivateKey(private, name)
	} else {
		block, err = ssh.MarshalPrivateKeyWithPassphrase(private, name, []byte(passphrase))
	}
	if err != nil {
		return nil, err
	}
	return pem.EncodeToMemory(block), nil
}

// FormatOpenSSH returns public as in an OpenSSH .pub file, with no comment.
func FormatOpenSSH(public wire.Key) string {
	return strings.TrimSpace(string(ssh.MarshalAuthorizedKey(sshKey(public))))
}

func sshKey(public wire.Key) ssh.PublicKey {
	key, _ := ssh.NewPublicKey(ed25519.PublicKey(public[:])) // fails only on another size
	return key
}

// ParsePublic reads one key: "ed25519:...", a line of an OpenSSH .pub file, or
// PEM. Its errors do not quote text, which may be a private key by mistake.
func ParsePublic(text string) (wire.Key, error) {
	key, err := parsePublic(strings.TrimSpace(text))
	if err != nil {
		return wire.Key{}, err
	}
	// Anyone can sign for a point of small order.
	point, err := new(edwards25519.Point).SetBytes(key[:])
	if err != nil || point.MultByCofactor(point).Equal(edwards25519.NewIdentityPoint()) == 1 {
		return wire.Key{}, wire.Errorf(wire.Invalid, "this is not the public half of any Ed25519 key").WithHint("copy it again from `capsule key export`")
	}
	return key, nil
}

func parsePublic(text string) (wire.Key, error) {
	if strings.HasPrefix(text, "ed25519:") {
		key, err := policies.ParseKey(text)
		if err != nil {
			return key, wire.Errorf(wire.Invalid, "%v", err)
		}
		return key, nil
	}
	if block, rest := pem.Decode([]byte(text)); block != nil && block.Type == "PUBLIC KEY" && len(rest) == 0 {
		parsed, _ := x509.ParsePKIXPublicKey(block.Bytes)
		if key, ok := parsed.(ed25519.PublicKey); ok {
			return wire.Key(key), nil
		}
		return wire.Key{}, notEd25519()
	}
	key, _, _, rest, err := ssh.ParseAuthorizedKey([]byte(text))
	if err != nil {
		return wire.Key{}, wire.Errorf(wire.Invalid, "this is not a public key").WithHint(`give "ed25519:..." or a line that starts with "ssh-ed25519"`)
	}
	if _, _, _, _, err := ssh.ParseAuthorizedKey(rest); err == nil {
		return wire.Key{}, wire.Errorf(wire.Invalid, "there is more than one public key here").WithHint("give one at a time")
	}
	if key.Type() != ssh.KeyAlgoED25519 {
		return wire.Key{}, notEd25519()
	}
	return wire.Key(key.(ssh.CryptoPublicKey).CryptoPublicKey().(ed25519.PublicKey)), nil
}

// ParsePrivate reads the bytes of an OpenSSH or PKCS #8 private key file. It
// calls ask if the file has a passphrase.
func ParsePrivate(data []byte, ask func() (string, error)) (ed25519.PrivateKey, error) {
	text, err := decode(data)
	if err != nil {
		return nil, err
	}
	parsed, err := ssh.ParseRawPrivateKey(text)
	if _, protected := errors.AsType[*ssh.PassphraseMissingError](err); protected {
		var passphrase string
		if passphrase, err = ask(); err != nil {
			return nil, err
		}
		if parsed, err = ssh.ParseRawPrivateKeyWithPassphrase(text, []byte(passphrase)); errors.Is(err, x509.IncorrectPasswordError) {
			return nil, wire.Errorf(wire.Invalid, "wrong passphrase for the private key")
		}
	}
	if err != nil {
		return nil, wire.Errorf(wire.Invalid, "cannot read the private key: %v", err).WithHint("give an Ed25519 key in OpenSSH's format or as unencrypted PKCS #8")
	}
	// The public half is derived again, since signing with a wrong one leaks the key.
	switch key := parsed.(type) {
	case *ed25519.PrivateKey:
		return ed25519.NewKeyFromSeed(key.Seed()), nil
	case ed25519.PrivateKey:
		return key, nil
	}
	return nil, notEd25519()
}

func decode(data []byte) ([]byte, error) {
	return textfile.ReadFrom("the key", bytes.NewReader(data), MaxFile)
}

func notEd25519() error {
	return wire.Errorf(wire.Invalid, "this key is not a plain Ed25519 key, the only kind that capsule uses").
		WithHint("make one with `capsule key new` or `ssh-keygen -t ed25519`")
}
