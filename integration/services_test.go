//go:build linux

package integration

import (
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"capsule.example/capsule/integration/internal/harness"
)

func TestTheProxyWithCurl(t *testing.T) {
	t.Parallel()
	h := newOwner(t)
	h.Apply(echoCapsule("hello", 2, ""))
	proxy := h.Start(h.Command("proxy", "--as", "shop", "--listen", "127.0.0.1:0", "--json"))
	url := "http://" + harness.JSON[struct{ Address string }](proxy.Await("}")).Address
	token := strings.TrimSpace(string(harness.Must(os.ReadFile(filepath.Join(h.Dir, "proxy.token")))))
	curl := func(args ...string) harness.Result {
		return h.Start(h.Program("curl", append([]string{"--disable", "-sS", "-w", " %{http_code} %{content_type}"}, args...)...)).Wait().Exits(0)
	}
	post := func(path, body string, more ...string) harness.Result {
		return curl(append([]string{url + "/v1/capsules/" + path, "-H", "Authorization: Bearer " + token, "-H", "Content-Type: application/json", "-d", body}, more...)...)
	}
	for range 2 {
		post("hello/Echo", `{"text": "hi"}`, "-H", "Idempotency-Key: order-1").Says(`{"text":"hi"}`, " 200 application/json")
	}
	wantLeft(t, h, "hello", "calls", "1")
	post("hello/Echo", `{"text": "other"}`, "-H", "Idempotency-Key: order-1").Says(" 400 application/problem+json")
	post("hello/Shout", `{}`).Says(" 404 ")
	post("nobody/Echo", `{}`).Says(" 404 ")
	post("hello/Echo", `{"text": "hi"}`, "-H", "Origin: https://example.org").Says(" 403 ")
	curl(url+"/v1/capsules/hello/Echo", "-H", "Content-Type: application/json", "-d", `{"text": "hi"}`).Says(" 401 ")
	curl(url+"/openapi.json", "-H", "Authorization: Bearer "+token).Says("hello/Echo", " 200 ")
	post("alice/hello/Echo", `{"text": "last"}`).Says(" 200 ")
	post("hello/Echo", `{"text": "hi"}`).Says(`"code":"denied"`, "budget calls has 0 left", " 403 application/problem+json")
	proxy.Signal(syscall.SIGINT)
	proxy.Wait().Exits(0).Omits(token)

	h.Start(h.Command("proxy", "--as", "alice", "--listen", "unix:proxy.sock")).Await("Listening")
	curl("--unix-socket", "proxy.sock", "http://localhost/v1/capsules/hello/Echo", "-H", "Content-Type: application/json", "-d", `{"text": "hi"}`).Says(" 200 ")
}

// Ops is neither the owner nor the operator of the capsule's host, so it has only
// the rights in the declaration.
func TestRightsHandedToOps(t *testing.T) {
	t.Parallel()
	owner, ops := newOwner(t), harness.NewHome(t, "ops", "intern")
	key := func(h *harness.Home, name string) string {
		return strings.TrimSpace(h.OK("key", "export", name).Stdout)
	}
	own := ops.StartHost("own")
	owner.OK("host", "add", "own", own.Address, own.Machine.String())
	owner.OK("key", "import", "ops", key(ops, "ops"))
	rights := `may_move_to = ["own"]`
	owner.Apply(echoCapsule("hello", 3, rights))
	owner.OK("ref", "hello", "-o", ops.Path("hello.ref"))
	ops.OK("ref", "add", "hello.ref")

	commands := [][]string{
		{"stop", "hello"}, {"start", "hello"}, {"logs", "hello"},
		{"snapshot", "hello", "-o", "hello.snapshot"}, {"restore", "hello", "hello.snapshot"}, {"migrate", "hello", "--to", "own"},
	}
	ops.Write("hello.snapshot", "")
	for _, command := range commands {
		ops.Fails(denied, append(command, "--as", "ops")...)
	}
	ops.OK("status", "hello", "--as", "ops").Omits("budget")
	for _, right := range []string{"Run", "Snapshot", "Migrate", "Status"} {
		rights += "\nallow \"" + right + "\" { to = [\"ops\"] }"
	}
	owner.Apply(echoCapsule("hello", 3, rights))
	for _, command := range commands {
		ops.Fails(denied, append(command, "--as", "intern")...)
		ops.OK(append(command, "--as", "ops")...)
	}
	ops.OK("status", "hello", "--as", "ops").Says("3 of 3 left")
	ops.Fails(denied, "call", "hello", "Echo", "text=hi", "--as", "ops")
	ops.Fails(denied, "export", "hello", "--as", "ops", "-o", "hello.age")
	ops.Fails(denied, "audit", "hello", "--as", "ops")
	ops.Fails(invalid, "destroy", "--yes", "--name", "hello").Says("only the owner")
	echo(owner, "hello").Exits(0)
	want(t, "host", status(owner, "hello").Host, "own")

	// That host lets her keep her capsule, and install no other.
	owner.Write("main.hcl", echoCapsule("hello", 3, rights)+edit(echoCapsule("second", 3, ""), "east", "own"))
	owner.Fails(denied, "apply", "--yes").Says("--installer")
	owner.OK("destroy", "--yes")
	harness.Eventually(t, "the guest to end", func() bool { return ops.Count("qemu")+ops.Count("swtpm") == 0 })
}
