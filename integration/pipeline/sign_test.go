//go:build linux

package pipeline

import (
	"os"
	"runtime/debug"
	"slices"
	"strings"
	"testing"

	"capsule.example/capsule/integration/internal/harness"
)

func TestSignAndVerifyAFile(t *testing.T) {
	t.Parallel()
	h := harness.NewHome(t, "release", "audit", "alice")
	measurement := line(h.OK("build", "echo", "-o", "a.img"))
	before := h.Read("a.img")
	h.Fails(invalid, "image", "verify", "a.img").Says("--key")
	h.Fails(untrusted, "image", "verify", "a.img", "--key", "release").Says("not signed by release")
	h.OK("image", "sign", "a.img", "--as", "release").Says(measurement)
	if h.Read("a.img") != before {
		t.Error("signing changed the image")
	}
	h.Fails(untrusted, "image", "verify", "a.img", "--key", "release", "--key", "audit").Says("not signed by audit")
	h.OK("image", "sign", "a.img", "--key", "audit")
	h.OK("image", "verify", "a.img", "--key", "release", "--key", "audit")

	stranger := harness.NewHome(t)
	key := line(h.OK("key", "export", "release"))
	stranger.Write("b.img", before)
	stranger.OK("image", "verify", "b.img", "--key", key, "--signature", h.Path("a.img.sig"))
	for _, offset := range []int{0, len(before) / 2, -1} {
		flip(stranger.Write("b.img", before), offset)
		stranger.Write("b.img.sig", h.Read("a.img.sig"))
		stranger.Fails(untrusted, "image", "verify", "b.img", "--key", key)
	}

	// Another build under the same name does not inherit the signatures.
	flip(h.Path("a.img"), -1)
	h.Write("main.hcl", declare("a.img", ""))
	h.Fails(untrusted, "plan").Says("has changed since it was signed")
	h.OK("image", "sign", "a.img", "--as", "audit")
	h.OK("image", "verify", "a.img", "--key", "audit")
	h.Fails(untrusted, "image", "verify", "a.img", "--key", "release")

	h.Fails(untrusted, "image", "sign", "a.img", "--as", "audit", "-o", "main.hcl").Says("not a signature file")
	if h.Read("main.hcl") != declare("a.img", "") {
		t.Error("signing overwrote another file")
	}
}

func TestVerifyByRebuilding(t *testing.T) {
	t.Parallel()
	h := harness.NewHome(t)
	h.OK("init", "--layer", "agecheck")
	h.OK("build", "agecheck", "-o", "a.img")
	h.Fails(invalid, "image", "verify", "a.img", "--rebuild").Says("--source")
	h.OK("image", "verify", "a.img", "--source", "agecheck").Says("the same bytes")
	h.Write("agecheck/layer.go", strings.Replace(h.Read("agecheck/layer.go"), "\nimport", "\n\n\nimport", 1))
	h.Fails(untrusted, "image", "verify", "a.img", "--source", "agecheck").Says("building agecheck gives")
}

func TestTheSBOMComesFromTheFileAlone(t *testing.T) {
	t.Parallel()
	h := harness.NewHome(t)
	measurement := line(h.OK("build", "echo", "-o", "a.img"))
	withoutGo := harness.NewHome(t)
	withoutGo.Env = []string{"PATH=" + t.TempDir()}
	printed := withoutGo.OK("image", "sbom", withoutGo.Write("other name", h.Read("a.img")))
	h.OK("image", "sbom", "a.img", "-o", "a.json")
	if h.Read("a.json") != printed.Stdout {
		t.Errorf("two SBOMs of one image differ:\n%s%s", h.Read("a.json"), printed.Stdout)
	}

	type component struct{ Name, Version, Purl string }
	bill := harness.JSON[struct {
		Metadata   struct{ Component component }
		Components []component
	}](printed)
	if got := bill.Metadata.Component; got.Name != "echo" || got.Version != "sha256:"+measurement {
		t.Errorf("it describes %v", got)
	}
	ours, _ := debug.ReadBuildInfo()
	const cbor = "github.com/fxamacker/cbor/v2"
	_, after, _ := strings.Cut(string(harness.Must(os.ReadFile(harness.Repository(t, "go.mod")))), cbor)
	version := strings.Fields(after)[0]
	for _, want := range []component{
		{"stdlib", ours.GoVersion, "pkg:golang/stdlib@" + strings.TrimPrefix(ours.GoVersion, "go")},
		{cbor, version, "pkg:golang/" + cbor + "@" + version},
		{Name: "capsule.example/capsule"},
	} {
		if !slices.Contains(bill.Components, want) {
			t.Errorf("no %v in %v", want, bill.Components)
		}
	}
	printed.Omits("hashicorp")
}
