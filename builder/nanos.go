package builder

import (
	"context"
	"encoding/json"
	"errors"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"

	"capsule.example/capsule/internal/image"
	"capsule.example/capsule/runtime/wire"
)

var nanosProgram = program{main: guestMain, system: guestProgram.system, linkerFlags: "-s -w -buildid=", tags: "nanos"}

// opsConfig becomes part of the disk, and so of the measurement. It turns off
// every console, where Nanos would print the program's panics and, after a
// fault, its registers and stack.
const opsConfig = `{
  "ManifestPassthrough": {
    "consoles": ["-serial", "-vga"],
    "readonly_rootfs": "t",
    "exec_protection": "t"
  }
}`

// opsResult finds the disk in what `ops build` prints.
var opsResult = regexp.MustCompile(`Bootable image file: *(.+)`)

// BuildNanos returns an image of source that runs on the Nanos kernel, by way
// of the ops program. No two runs of ops give the same bytes, so the result is
// kept, and the same source has the same measurement while the cache lasts.
func (b *Builder) BuildNanos(ctx context.Context, source string) (*Image, error) {
	kind, err := classify(source)
	if err != nil {
		return nil, err
	}
	if kind == fileSource {
		read, err := readImage(source)
		if err == nil && !image.IsNanos(read.File) {
			return nil, wire.Errorf(wire.Invalid, "%q is a native image, and cannot be made into one for Nanos", source).
				WithHint("name the layer's source, or leave the target out")
		}
		return read, err
	}
	ops, err := exec.LookPath("ops")
	if err != nil {
		return nil, wire.Errorf(wire.Failed, "the target nanos needs the ops program, and there is none on the PATH").
			WithHint("install it from https://ops.city or https://github.com/nanovms/ops, or use the target native")
	}
	program, manifest, err := b.compileGuest(ctx, source, kind, nanosProgram)
	if err != nil {
		return nil, err
	}
	// ops's version is not in the key: a new one must not upgrade every capsule.
	key := tree{"program": program, "manifest": manifest, "config": []byte(opsConfig)}.digest("nanos")
	cached, found := b.cache.find(key)
	if !found {
		if cached, err = b.makeDisk(ctx, ops, key, program, manifest); err != nil {
			return nil, err
		}
	}
	return image.Inspect(cached.content)
}

func (b *Builder) makeDisk(ctx context.Context, ops string, key wire.Digest, program, manifest []byte) (entry, error) {
	dir, err := b.cache.workDir()
	if err != nil {
		return entry{}, err
	}
	defer os.RemoveAll(dir)
	const programFile, configFile, imageFile = "guest", "config.json", "image"
	if err := (tree{programFile: program, configFile: []byte(opsConfig)}).write(dir); err != nil {
		return entry{}, cacheError(err)
	}
	// ops writes only to its own folder of images, which other builds share.
	name := "capsule-" + wire.NewID().String()
	command := exec.CommandContext(ctx, ops, "build", programFile, "--config", configFile, "--imagename", name, "--arch", "amd64")
	command.Dir, command.WaitDelay = dir, stopPatience
	printed, err := command.CombinedOutput()
	if ctx.Err() != nil {
		return entry{}, context.Cause(ctx)
	}
	result := opsResult.FindSubmatch(printed)
	if err != nil || result == nil || !strings.Contains(filepath.Base(string(result[1])), name) {
		said, _ := json.Marshal(string(printed[max(0, len(printed)-1000):])) // escaped for a terminal
		return entry{}, wire.Errorf(wire.Failed, "ops made no image: %s", said).
			WithHint("ops downloads Nanos the first time; check the network, or run `ops update`")
	}
	path := strings.TrimSpace(string(result[1]))
	disk, err := readFile(path, image.MaxSize)
	if err := errors.Join(err, os.Remove(path)); err != nil {
		return entry{}, err
	}
	file, err := image.PackNanos(disk, manifest)
	if err != nil {
		return entry{}, err
	}
	if err := (tree{imageFile: file}).write(dir); err != nil {
		return entry{}, cacheError(err)
	}
	if first, found := b.cache.find(key); found { // of a build that ran beside this one
		return first, nil
	}
	return b.cache.adopt(key, filepath.Join(dir, imageFile))
}
