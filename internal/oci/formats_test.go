package oci

import (
	"bytes"
	"os"
	"strings"
	"testing"
)

func pulledOfVersion1(t *testing.T) Pulled {
	entries, err := os.ReadDir("testdata/oci-v1")
	if err != nil {
		t.Fatal(err)
	}
	p, cached := Client{CacheDir: "testdata"}.Cached("registry.example/vault@sha256:" + entries[0].Name())
	if !cached || p.Image.Manifest.Layer != "vault" || len(p.Signatures) != 1 {
		t.Fatalf("cached: %v, as %q with %d signatures", cached, p.Pinned, len(p.Signatures))
	}
	return p
}

// Other bytes would give the same image another digest, and so break what pins it.
func TestArtifactsOfVersion1AreReadAndWrittenAlike(t *testing.T) {
	p := pulledOfVersion1(t)
	if got := (artifact{kind: imageType, title: imageTitle, content: p.Image.File}).manifest(); !bytes.Equal(got, p.manifest) {
		t.Errorf("the image's manifest is now %s", got)
	}
	stored, err := os.ReadFile("testdata/signature-v1.json")
	if err != nil {
		t.Fatal(err)
	}
	signature := signatureOf(p.manifest, p.Image.Measurement, p.Signatures[0])
	if got := signature.manifest(); !bytes.Equal(got, stored) {
		t.Errorf("the signature's manifest is now %s", got)
	}
	if blob, err := manifest(stored).onlyBlob(signatureType); err != nil || blob.Digest != digestOf(signature.content) {
		t.Errorf("the signature is %+v, %v", blob, err)
	}
}

func TestANewerArtifactIsRefusedAsSuch(t *testing.T) {
	newer := manifest(bytes.ReplaceAll(pulledOfVersion1(t).manifest, []byte("image.v1\""), []byte("image.v2\"")))
	if _, err := newer.onlyBlob(imageType); err == nil || !strings.Contains(err.Error(), "format version 2") {
		t.Errorf("got %v", err)
	}
}
