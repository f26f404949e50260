package home

import (
	"regexp"
	"strings"

	"capsule.example/capsule/runtime/wire"
)

// MaxName bounds the name of a key, a capsule or a host.
const MaxName = 63

var (
	validName = regexp.MustCompile(`^[A-Za-z0-9_]([A-Za-z0-9_.-]*[A-Za-z0-9_-])?$`)
	// Windows takes these for devices, whatever extension follows.
	deviceName = regexp.MustCompile(`^(con|prn|aux|nul|com[0-9]|lpt[0-9])(\.|$)`)
)

// CheckName refuses a name that breaks the rules. Kind says what is named, such
// as "key".
func CheckName(kind, name string) error {
	if len(name) <= MaxName && validName.MatchString(name) {
		return nil
	}
	return wire.Errorf(wire.Invalid, "%.80q is not a valid %s name", name, kind).
		WithHint("use 1 to %d ASCII letters, digits, '_', '-' and '.', with no '-' or '.' first and no '.' last", MaxName)
}

// FileName returns a valid name as a file name that no other name shares, even
// where the file system ignores case.
func FileName(name string) string {
	var file strings.Builder
	if deviceName.MatchString(name) {
		file.WriteByte('=')
	}
	for _, c := range []byte(name) {
		if 'A' <= c && c <= 'Z' {
			file.WriteByte('+')
		}
		file.WriteByte(c)
	}
	return file.String()
}

// NameOfFile undoes FileName. It reports false for any other file.
func NameOfFile(file string) (string, bool) {
	name := strings.ReplaceAll(strings.TrimPrefix(file, "="), "+", "")
	return name, CheckName("", name) == nil && FileName(name) == file
}
