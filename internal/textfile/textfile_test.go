package textfile

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"path/filepath"
	"strings"
	"testing"
	"testing/iotest"
	"unicode/utf16"
	"unicode/utf8"

	"capsule.example/capsule/runtime/wire"
)

func wide(order binary.AppendByteOrder, text string) (data []byte) {
	for _, unit := range utf16.Encode([]rune(text)) {
		data = order.AppendUint16(data, unit)
	}
	return data
}

func TestEverySavedFormGivesTheCleanText(t *testing.T) {
	for _, clean := range []string{"", "a", "# 日本語の注釈 \nname = \"Zoë 😀 \uFFFD\"\n\nend"} {
		for _, mark := range []string{"", "\uFEFF"} {
			for _, end := range []string{"\n", "\r\n", "\r"} {
				text := mark + strings.ReplaceAll(clean, "\n", end)
				for _, data := range [][]byte{[]byte(text), wide(binary.LittleEndian, text), wide(binary.BigEndian, text)} {
					got, err := ReadFrom("f", iotest.OneByteReader(bytes.NewReader(data)), len(clean))
					whole, wholeErr := Decode("f", data)
					if err != nil || wholeErr != nil || string(got) != clean || string(whole) != clean {
						t.Errorf("% x gave %q, %v and %q, %v", data, got, err, whole, wholeErr)
					}
				}
			}
		}
	}
}

func TestUnmarkedUTF16WithLittleASCII(t *testing.T) {
	clean := "# " + strings.Repeat("日本語の注釈です", 100) + "\na = 1\n"
	for _, order := range []binary.AppendByteOrder{binary.LittleEndian, binary.BigEndian} {
		if got, err := Decode("f", wide(order, clean)); err != nil || string(got) != clean {
			t.Errorf("%v: %v", order, err)
		}
	}
}

func TestErrorsNameTheLineAndQuoteNothing(t *testing.T) {
	for data, want := range map[string]string{
		"a\r\nsecret caf\xe9\r\n":                         "f: line 2 is not valid UTF-8; it may be in a legacy code page",
		"a long first line\n\nsecret\x00":                 "f: line 3 holds a NUL",
		"\xff\xfe\x00\x00a\x00\x00\x00":                   "UTF-32",
		string(wide(binary.LittleEndian, "a\nb")) + "c":   "f: line 2 is not valid UTF-16",
		string(wide(binary.BigEndian, "ab")) + "\xd8\x00": "f: line 1 is not valid UTF-16",
	} {
		_, err := Decode("f", []byte(data))
		if wire.CodeOf(err) != wire.Invalid || !strings.Contains(err.Error(), want) || strings.Contains(err.Error(), "secret") {
			t.Errorf("%q gave %v", data, err)
		}
	}
	if _, err := Read(filepath.Join(t.TempDir(), "none"), 1); !errors.Is(err, fs.ErrNotExist) || wire.CodeOf(err) != wire.Invalid {
		t.Errorf("a missing file gave %v", err)
	}
}

type endless struct{}

func (endless) Read(p []byte) (int, error) { return copy(p, "text"), nil }

func TestLimitEndsTheReading(t *testing.T) {
	if _, err := ReadFrom("f", endless{}, 100); wire.CodeOf(err) != wire.Limit {
		t.Error(err)
	}
}

func TestLinesGoOnPastBadOnes(t *testing.T) {
	input := io.MultiReader(strings.NewReader("one\r\n\xe9x\n\nmuch too long\nfive\ncut"), iotest.ErrReader(io.ErrClosedPipe))
	var got []string
	for line := range Lines("f", input, 4) {
		got = append(got, fmt.Sprintf("%d:%s%s", line.Number, line.Text, wire.CodeOf(line.Err)))
	}
	if fmt.Sprint(got) != "[1:one 2:invalid 3: 4:limit 5:five 6:invalid]" {
		t.Error(got)
	}
}

func FuzzDecode(f *testing.F) {
	f.Add([]byte("\xef\xbb\xbfa\r\nb"))
	f.Add(wide(binary.BigEndian, "a\r\n😀"))
	f.Fuzz(func(t *testing.T, data []byte) {
		text, err := Decode("f", data)
		var lines [][]byte
		var lineErr error
		for line := range Lines("f", bytes.NewReader(data), 2*len(data)) {
			lines, lineErr = append(lines, line.Text), errors.Join(lineErr, line.Err)
		}
		if (err == nil) != (lineErr == nil) {
			t.Fatalf("whole: %v; by line: %v", err, lineErr)
		}
		joined := bytes.Join(lines, []byte("\n"))
		if err == nil && (!utf8.Valid(text) || bytes.ContainsAny(text, "\r\x00") || !bytes.Equal(joined, bytes.TrimSuffix(text, []byte("\n")))) {
			t.Fatalf("whole: %q; by line: %q", text, joined)
		}
	})
}
