package https

import (
	"bufio"
	"bytes"
	"errors"
	"io"
	"net/http"
	"strings"
	"testing"
)

const (
	ok      = "HTTP/1.1 200 OK\r\n"
	sized   = ok + "Content-Length: 5\r\n\r\nhello"
	chunked = ok + "Transfer-Encoding: chunked\r\n\r\n02;x=y\r\nhe\r\n003\r\nllo\r\n0\r\n"
	limit   = 16
)

func TestReadReply(t *testing.T) {
	for _, test := range []struct {
		method, text, body string
		framed             bool
	}{
		{"GET", sized + "more", "hello", true},
		{"GET", chunked + "\r\n", "hello", true},
		{"GET", strings.Replace(sized, "1.1", "1.2", 1), "hello", true},
		{"GET", ok + "Content-Length: 5, 5\r\nContent-Length: 5\r\n\r\nhello", "hello", true},
		{"GET", "HTTP/1.1 100 Continue\r\n\r\nHTTP/1.1 103 Early Hints\r\nLink: x\r\n\r\n" + sized, "hello", true},
		{"GET", "HTTP/1.0 200\n\nhello", "hello", false},
		{"GET", "HTTP/1.1 204 No Content\r\n\r\nhello", "", true},
		{"HEAD", ok + "Content-Length: 500\r\n\r\n", "", true},
	} {
		reply, err := readReply(strings.NewReader(test.text), test.method, limit)
		if err != nil || string(reply.Body) != test.body || reply.Framed != test.framed {
			t.Errorf("%q gave %+v, %v", test.text, reply, err)
		}
	}
	for _, text := range []string{
		"SSH-2.0\r\n\r\n", "HTTP/1.1 101 Switching\r\n\r\n" + sized, "HTTP/1.1 +20 OK\r\n\r\n",
		ok + "Content-Length: -1\r\n\r\n", ok + "Content-Length: 1\r\nContent-Length: 2\r\n\r\nab",
		ok + "Content-Length: 1, 2\r\n\r\nab", ok + "Content-Length:\r\n\r\n",
		strings.Replace(chunked, "1.1", "1.0", 1), strings.Replace(sized, "1.1", "2.0", 1), strings.Replace(sized, "1.1", "1.10", 1),
		strings.Replace(chunked, "chunked", "gzip, chunked", 1), strings.Replace(chunked, "llo", "lloo", 1),
	} {
		if _, err := readReply(strings.NewReader(text), "GET", limit); err == nil {
			t.Errorf("%q was accepted", text)
		}
	}
}

func TestACutReplyIsNeverWhole(t *testing.T) {
	for _, text := range []string{sized, chunked} {
		for end := range len(text) {
			if reply, err := readReply(strings.NewReader(text[:end]), "GET", limit); err == nil && reply.Framed {
				t.Errorf("%q passed for whole", text[:end])
			}
		}
	}
}

func TestEndlessRepliesAreBounded(t *testing.T) {
	for _, test := range []struct{ head, repeated string }{
		{"", "H"},
		{"", "HTTP/1.1 100 Continue\r\n\r\n"},
		{ok, "A: b\r\n"},
		{ok + "\r\n", "x"},
		{ok + "Content-Length: 1000000\r\n\r\n", "x"},
		{ok + "Transfer-Encoding: chunked\r\n\r\n", "1\r\nx\r\n"},
	} {
		source := strings.NewReader(test.head + strings.Repeat(test.repeated, 1<<20/len(test.repeated)))
		_, err := readReply(source, "GET", limit)
		if read := source.Size() - int64(source.Len()); err == nil || read > 2*maxFraming {
			t.Errorf("%q: read %d bytes, and got %v", test, read, err)
		}
		if inBody := strings.HasSuffix(test.head, "\r\n\r\n"); errors.Is(err, errTooLong) != inBody {
			t.Errorf("%q gave %v", test, err)
		}
	}
}

func TestDoRefusesLineBreaks(t *testing.T) {
	for _, request := range []Request{{Method: "GET", Target: "/\r\nA: b"}, {Method: "GET", Target: "/", Header: []string{"A: b\nC: d"}}} {
		if _, err := new(Server).Do(nil, request); err == nil || !strings.Contains(err.Error(), "printable") {
			t.Errorf("%+v gave %v", request, err)
		}
	}
}

// FuzzReadReply compares with net/http wherever both accept a reply.
func FuzzReadReply(f *testing.F) {
	f.Add(sized)
	f.Add(chunked + "\r\n")
	f.Fuzz(func(t *testing.T, text string) {
		reply, err := readReply(strings.NewReader(text), "GET", limit)
		if err != nil {
			return
		}
		if len(reply.Body) > limit {
			t.Fatalf("a body of %d bytes", len(reply.Body))
		}
		response, err := http.ReadResponse(bufio.NewReader(strings.NewReader(text)), nil)
		if err != nil {
			return
		}
		defer response.Body.Close()
		body, err := io.ReadAll(response.Body)
		if err == nil && response.ProtoMinor == 1 && response.StatusCode >= 200 && (reply.Status != response.StatusCode || !bytes.Equal(reply.Body, body)) {
			t.Errorf("got %d %q, and net/http %d %q", reply.Status, reply.Body, response.StatusCode, body)
		}
	})
}
