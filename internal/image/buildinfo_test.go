package image_test

import (
	"compress/gzip"
	"io"
	"os"
	"testing"

	"capsule.example/capsule/internal/image"
)

func TestTheBuildInfoOfAReleasedImageIsRead(t *testing.T) {
	packed, err := os.Open("../../integration/testdata/echo-v1.img.gz")
	if err != nil {
		t.Fatal(err)
	}
	defer packed.Close()
	unpacked, err := gzip.NewReader(packed)
	if err != nil {
		t.Fatal(err)
	}
	file, err := io.ReadAll(unpacked)
	if err != nil {
		t.Fatal(err)
	}
	if info, err := image.BuildInfo(file); err != nil || info.GoVersion != "go1.26.8" || len(info.Deps) == 0 {
		t.Errorf("got %v, %v", info, err)
	}
	if _, err := image.BuildInfo(file[:len(file)/2]); err == nil {
		t.Error("half an image was read")
	}
}
