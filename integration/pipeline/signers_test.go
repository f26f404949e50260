//go:build linux

package pipeline

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"capsule.example/capsule/integration/internal/harness"
	"capsule.example/capsule/internal/hubapi"
	"capsule.example/capsule/internal/imagesig"
	"capsule.example/capsule/policies"
	"capsule.example/capsule/runtime/wire"
)

const refusal = "runs only signed images"

func TestAHostAdmitsOnlyWhatItsSignersSigned(t *testing.T) {
	t.Parallel()
	h := harness.NewHome(t, "alice", "release", "spare")
	h.StartHost("open")
	strict := h.StartHost("strict", "--image-signer", "spare", "--image-signer", "release")
	on := func(host, image string) string {
		return declare(image, "host = \""+host+"\"\nmay_move_to = [\"open\", \"strict\"]")
	}
	forgetSignatures := func() { check(os.RemoveAll(filepath.Join(h.Dir, "signatures"))) }

	h.OK("image", "sign", "echo", "--as", "alice")
	h.Write("main.hcl", on("strict", "echo"))
	h.Fails(untrusted, "apply", "--yes").Says(refusal)
	h.Apply(on("open", "echo"))
	h.Fails(untrusted, "migrate", "hello", "--to", "strict", "--as", "alice").Says(refusal)
	h.Fails(untrusted, "share", "hello", "--to", "strict", "--name", "copy", "--as", "alice").Says(refusal)
	h.OK("call", "hello", "Echo", "text=hi", "--as", "alice")

	// A signature that is made later counts, and then goes from host to host.
	h.OK("image", "sign", "echo", "--as", "release")
	h.OK("migrate", "hello", "--to", "strict", "--as", "alice")
	forgetSignatures()
	h.OK("migrate", "hello", "--to", "open", "--as", "alice")
	h.OK("share", "hello", "--to", "strict", "--name", "copy", "--as", "alice")
	h.OK("migrate", "hello", "--to", "strict", "--as", "alice")

	// The host remembers its list, and an upgrade needs a signature of its own.
	h.OK("host", "stop", "strict")
	h.StartHost("strict")
	var first wire.Digest
	check(first.UnmarshalText([]byte(line(h.OK("build", "echo", "-o", "next.img")))))
	flip(h.Path("next.img"), -1)
	h.Write("main.hcl", on("strict", "next.img"))
	h.Fails(untrusted, "apply", "--yes").Says(refusal)
	next := harness.JSON[struct{ Measurement wire.Digest }](h.OK("image", "sign", "next.img", "--as", "release", "--json")).Measurement
	forgetSignatures()
	h.OK("apply", "--yes")
	h.OK("status", "hello", "--as", "alice").Says(next.String())

	// The hub checks signatures itself, whatever a client has checked.
	control := harness.Must(hubapi.Connect(t.Context(), nil, strict.Address, &strict.Machine, h.Key("")))
	defer control.Close()
	for name, signature := range map[string]imagesig.Signature{
		"of another image": imagesig.Sign(h.Key("release"), first),
		"by another key":   {Key: policies.KeyOf(h.Key("release")), Value: imagesig.Sign(h.Key("alice"), next).Value},
	} {
		_, err := control.Create(t.Context(), hubapi.Create{
			Purpose: wire.Install, Capsule: hubapi.Ref{ID: wire.NewID()}, Name: "x", Measurement: next, ImageSignatures: []imagesig.Signature{signature},
		})
		if wire.CodeOf(err) != wire.Untrusted {
			t.Errorf("a signature %s: %v", name, err)
		}
	}
	if printed := strings.Fields(h.OK("--version").Stdout); printed[2] != control.Info().Release {
		t.Errorf("--version prints %q, and the hub says %q", printed, control.Info().Release)
	}
}
