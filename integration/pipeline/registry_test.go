//go:build linux

package pipeline

import (
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"capsule.example/capsule/integration/internal/harness"
)

func hexOf(pinned string) string {
	_, hex, _ := strings.Cut(pinned, "sha256:")
	return hex
}

// blobs returns the digest of the blob of each referrer, by artifact type.
func (r *registry) blobs(t *testing.T, repository, pinned string) map[string][]string {
	type descriptor struct{ Digest, ArtifactType string }
	var index struct{ Manifests []descriptor }
	check(json.Unmarshal(r.get(t, repository+"/manifests/sha256-"+hexOf(pinned)), &index))
	found := map[string][]string{}
	for _, referrer := range index.Manifests {
		var manifest struct{ Layers []descriptor }
		check(json.Unmarshal(r.get(t, repository+"/manifests/"+referrer.Digest), &manifest))
		found[referrer.ArtifactType] = append(found[referrer.ArtifactType], manifest.Layers[0].Digest)
	}
	return found
}

func TestSignaturesAndTheSBOMGoAlong(t *testing.T) {
	t.Parallel()
	r := startRegistry(t)
	ci, auditor, tag := r.home(t, "release"), r.home(t, "audit"), r.address+"/acme/echo:1"
	measurement := line(ci.OK("build", "echo", "-o", "a.img"))
	unsigned := line(ci.OK("image", "push", "a.img", tag))
	ci.OK("image", "sign", "a.img", "--as", "release")
	pinned := line(ci.OK("image", "push", "a.img", tag))
	if pinned != unsigned {
		t.Errorf("signing made %s of %s", pinned, unsigned)
	}
	if string(r.get(t, "acme/echo/blobs/sha256:"+measurement)) != ci.Read("a.img") {
		t.Error("the blob is not the image")
	}
	bills := r.blobs(t, "acme/echo", pinned)["application/vnd.cyclonedx+json"]
	if len(bills) != 1 || string(r.get(t, "acme/echo/blobs/"+bills[0])) != ci.OK("image", "sbom", "a.img").Stdout {
		t.Errorf("the registry's SBOMs are %v", bills)
	}

	auditor.OK("image", "pull", tag, "-o", "b.img").Prints(pinned)
	if auditor.Read("b.img") != ci.Read("a.img") || auditor.Read("b.img.sig") != ci.Read("a.img.sig") {
		t.Error("the pull differs from the push")
	}
	audit := line(auditor.OK("key", "export", "audit"))
	ci.Fails(untrusted, "image", "verify", pinned, "--key", audit)
	auditor.OK("image", "sign", tag, "--as", "audit")
	ci.OK("image", "push", "a.img", tag).Prints(pinned)
	ci.OK("image", "verify", pinned, "--key", audit, "--key", "release")

	mirror := r.address + "/mirror/echo"
	auditor.OK("image", "push", pinned, mirror+":1").Prints(mirror + "@sha256:" + hexOf(pinned))
	ci.OK("image", "verify", mirror+":1", "--key", audit, "--key", "release")
	ci.Fails(failed, "image", "pull", r.address+"/acme/echo:2").Says("there is no")
	ci.Fails(invalid, "image", "pull", r.address+"/acme/echo:sha256-"+hexOf(pinned)).Says("not an artifact of the type")

	for _, signature := range r.blobs(t, "acme/echo", pinned)["application/vnd.capsule.image.signature.v1+json"] {
		flip(r.stored(hexOf(signature)), -20)
	}
	ci.Fails(untrusted, "image", "verify", tag, "--key", "release")
	flip(r.stored(measurement), -1)
	r.home(t).Fails(untrusted, "image", "pull", pinned).Says("other bytes")
	manifest := r.stored(hexOf(pinned))
	check(os.WriteFile(manifest, []byte(strings.Replace(string(harness.Must(os.ReadFile(manifest))), "image.img", "other.img", 1)), 0o600))
	r.home(t).Fails(untrusted, "image", "pull", pinned).Says("another manifest")
}

func TestCredentialsAreDockers(t *testing.T) {
	t.Parallel()
	r := startRegistry(t)
	h, tag := r.home(t), r.address+"/acme/echo:1"
	h.OK("build", "echo", "-o", "a.img")
	r.logIn(h, "a wrong password")
	h.Fails(failed, "image", "push", "a.img", tag).Says("docker login " + r.address).Omits("a wrong password")

	h.Write("docker/config.json", fmt.Sprintf(`{"credHelpers": {%q: "test"}}`, r.address))
	h.Fails(failed, "image", "push", "a.img", tag).Says("docker-credential-test")
	helper := h.Write("bin/docker-credential-test", fmt.Sprintf("#!/bin/sh\nread -r _\necho '{\"Username\": %q, \"Secret\": %q}'\n", user, password))
	check(os.Chmod(helper, 0o755))
	h.Env = append(h.Env, "PATH="+h.Path("bin"))
	h.OK("image", "push", "a.img", tag).Omits(password)

	h.Write("docker/config.json", "{}")
	h.Fails(failed, "image", "pull", tag).Says("refuses access")
}

func TestAPinnedImageIsCachedAndVerified(t *testing.T) {
	t.Parallel()
	r := startRegistry(t)
	ci, owner, tag := r.home(t, "release"), r.home(t, "alice"), r.address+"/acme/echo:1"
	ci.OK("build", "echo", "-o", "a.img")
	ci.OK("image", "sign", "a.img", "--as", "release")
	pinned, release := line(ci.OK("image", "push", "a.img", tag)), line(ci.OK("key", "export", "release"))
	owner.StartHost("local", "--image-signer", release)
	owner.Apply(declare(tag, ""))

	flip(ci.Path("a.img"), -1)
	check(os.Remove(ci.Path("a.img.sig")))
	ci.OK("image", "push", "a.img", tag)
	owner.Fails(pending, "plan", "--detailed-exitcode").Says("upgrade")

	owner.Write("main.hcl", declare(tag+"@sha256:"+hexOf(pinned), ""))
	cached := filepath.Join(owner.Dir, "cache", "oci-v1", hexOf(pinned))
	flip(filepath.Join(cached, "image.img"), -2)
	owner.OK("plan", "--detailed-exitcode").Says("pulling")

	r.stop()
	owner.OK("apply", "--yes", "--replace", "hello").Omits("pulling")
	owner.OK("call", "hello", "Echo", "text=hi", "--as", "alice").Prints(`{"text":"hi"}`)
	owner.OK("image", "verify", pinned, "--key", release).Says("the last pull")
	owner.Fails(failed, "image", "inspect", tag).Says("cannot use the registry")

	// An entry that is whole, but of another image, does not pass either.
	entries := harness.Must(filepath.Glob(filepath.Join(filepath.Dir(cached), "*")))
	if len(entries) != 2 {
		t.Fatalf("the cache has %q", entries)
	}
	check(os.Rename(entries[0], cached+".old"))
	check(os.Rename(entries[1], entries[0]))
	check(os.Rename(cached+".old", entries[1]))
	owner.Fails(failed, "plan").Says("cannot use the registry")
}
