package image_test

import (
	"os"
	"reflect"
	"testing"

	"capsule.example/capsule/internal/image"
	"capsule.example/capsule/runtime/wire"
)

var manifestOfVersion1 = wire.Manifest{
	Layer: "vault", Filters: true, Merges: true, Formats: wire.Formats{Protocol: 1, State: 1},
	Data: []wire.Param{{Name: "secret", Type: wire.TypeBytes}},
	Methods: []wire.Method{{
		Name: "Use", Kind: wire.KindUpdate, OwnerOnly: true, NeedsBudget: true, Signed: true,
		Params: []wire.Param{{Name: "amount", Type: wire.TypeNumber, Optional: true, Sensitive: true}},
		Result: []wire.Param{{Name: "done", Type: wire.TypeBoolean}},
	}},
}

// The fixtures have an image's layout around a program that does not boot.
func TestImagesOfVersion1AreRead(t *testing.T) {
	for path, memoryMiB := range map[string]int{"testdata/v1.img": 14, "testdata/v1-nanos.img": 32} {
		file, err := os.ReadFile(path)
		if err != nil {
			t.Fatal(err)
		}
		got, err := image.Inspect(file)
		if err != nil {
			t.Fatalf("%s: %v", path, err)
		}
		if !reflect.DeepEqual(got.Manifest, manifestOfVersion1) || got.MinMemoryMiB != memoryMiB {
			t.Errorf("%s needs %d MiB, and has %+v", path, got.MinMemoryMiB, got.Manifest)
		}
	}
}
