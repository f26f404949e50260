package proxy

import (
	"bufio"
	"io"
	"net"
	"net/http"
	"strings"
	"testing"
	"time"

	fake "capsule.example/capsule/internal/session/sessiontest"
)

func TestClientThatHalfClosesGetsItsAnswer(t *testing.T) {
	t.Chdir(t.TempDir())
	for _, address := range []string{"127.0.0.1:0", "unix:socket"} {
		r := start(t, address, token)
		r.guest.Fate = func(int, fake.Request) fake.Fate {
			time.Sleep(50 * time.Millisecond) // the proxy reads the EOF first
			return fake.Answer
		}
		for request, want := range map[string]string{"POST " + writePath: `{"text":"hi"}`, "GET /openapi.json": writePath} {
			conn := must(net.Dial(r.address.Network(), r.address.String()))
			defer conn.Close()
			must(io.WriteString(conn, request+" HTTP/1.1\r\nHost: localhost\r\nAuthorization: Bearer "+token+
				"\r\nContent-Type: application/json\r\nContent-Length: 13\r\n\r\n"+`{"text":"hi"}`))
			must(0, conn.(interface{ CloseWrite() error }).CloseWrite())
			response, err := http.ReadResponse(bufio.NewReader(conn), nil)
			if err != nil {
				t.Fatal(err)
			}
			defer response.Body.Close()
			if text := string(must(io.ReadAll(response.Body))); response.StatusCode != http.StatusOK || !strings.Contains(text, want) {
				t.Errorf("%s at %s: got %d %s", request, address, response.StatusCode, text)
			}
		}
	}
}
