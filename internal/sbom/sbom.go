// Package sbom lists what an image is made of, as CycloneDX 1.6 JSON.
package sbom

import (
	"fmt"
	"net/url"
	"runtime/debug"
	"strings"

	"capsule.example/capsule/internal/fileformat"
	"capsule.example/capsule/internal/image"
	"capsule.example/capsule/runtime/wire"
)

// MediaType is that of an SBOM, and Suffix the usual end of its file's name.
const (
	MediaType = "application/vnd.cyclonedx+json"
	Suffix    = ".cdx.json"
)

type document struct {
	Format       string `json:"bomFormat"`
	SpecVersion  string `json:"specVersion"`
	SerialNumber string `json:"serialNumber"`
	Version      int    `json:"version"`
	Metadata     struct {
		Component component `json:"component"`
	} `json:"metadata"`
	Components   []component  `json:"components"`
	Dependencies []dependency `json:"dependencies"`
}

type component struct {
	Ref        string     `json:"bom-ref"`
	Type       string     `json:"type"`
	Name       string     `json:"name"`
	Version    string     `json:"version,omitempty"`
	PackageURL string     `json:"purl,omitempty"`
	Hashes     []hash     `json:"hashes,omitempty"`
	Properties []property `json:"properties,omitempty"`
}

type hash struct {
	Algorithm string `json:"alg"`
	Content   string `json:"content"`
}

type property struct {
	Name  string `json:"name"`
	Value string `json:"value"`
}

type dependency struct {
	Ref       string   `json:"ref"`
	DependsOn []string `json:"dependsOn"`
}

// Exists is false for a Nanos disk, which has no record of most that is in it.
func Exists(built *image.Image) bool { return !image.IsNanos(built.File) }

func buildInfo(built *image.Image) (*debug.BuildInfo, error) {
	if !Exists(built) {
		return nil, wire.Errorf(wire.Invalid, "a Nanos image has no SBOM").WithHint("that of the native image lists the same Go modules")
	}
	info, err := image.BuildInfo(built.File)
	if err != nil {
		return nil, wire.Errorf(wire.Invalid, "the image has no record of its Go modules: %v", err).WithHint("`capsule build` makes images")
	}
	return info, nil
}

// GoVersion returns the version of Go that an image says it was built with.
func GoVersion(built *image.Image) (string, error) {
	info, err := buildInfo(built)
	if err != nil {
		return "", err
	}
	return info.GoVersion, nil
}

// Of returns the SBOM of an image, from the record that Go's linker left in it.
// The same image always gives the same bytes.
func Of(built *image.Image) ([]byte, error) {
	info, err := buildInfo(built)
	if err != nil {
		return nil, err
	}
	d := document{Format: "CycloneDX", SpecVersion: "1.6", SerialNumber: serialNumber(built.Measurement), Version: 1}
	d.Metadata.Component = component{
		Ref: "image", Type: "application", Name: built.Manifest.Layer, Version: "sha256:" + built.Measurement.String(),
		Hashes:     []hash{{"SHA-256", built.Measurement.String()}},
		Properties: []property{{"capsule:go:version", info.GoVersion}},
	}
	// Vulnerability databases know Go's runtime and library under this name.
	release, _, _ := strings.Cut(strings.TrimPrefix(info.GoVersion, "go"), " ")
	d.Components = []component{{Ref: "stdlib", Type: "library", Name: "stdlib", Version: info.GoVersion, PackageURL: packageURL("stdlib", release)}}
	// The main module is the layer's own.
	for _, module := range append([]*debug.Module{&info.Main}, info.Deps...) {
		d.Components = append(d.Components, componentOf(module))
	}
	whole := dependency{Ref: d.Metadata.Component.Ref}
	for _, c := range d.Components {
		whole.DependsOn = append(whole.DependsOn, c.Ref)
	}
	d.Dependencies = []dependency{whole}
	return fileformat.JSON(d), nil
}

func componentOf(module *debug.Module) component {
	c := component{Ref: "module:" + module.Path, Type: "library", Name: module.Path}
	if module.Replace != nil {
		if strings.HasPrefix(module.Replace.Path, ".") {
			// Source from a folder has no version that a scanner could look up.
			c.Properties = []property{{"capsule:go:source", "local"}}
			return c
		}
		module = module.Replace
	}
	c.Name, c.Version, c.PackageURL = module.Path, module.Version, packageURL(module.Path, module.Version)
	if module.Sum != "" {
		// It is a hash of a list of files, so not one of those that CycloneDX names.
		c.Properties = []property{{"capsule:go:sum", module.Sum}}
	}
	return c
}

func packageURL(path, version string) string {
	return "pkg:golang/" + path + "@" + url.QueryEscape(version)
}

// serialNumber is a UUID of version 8 (RFC 9562), made from the measurement.
func serialNumber(m wire.Digest) string {
	const version, variant = 0x80, 0x80
	m[6], m[8] = m[6]&0x0f|version, m[8]&0x3f|variant
	return fmt.Sprintf("urn:uuid:%x-%x-%x-%x-%x", m[:4], m[4:6], m[6:8], m[8:10], m[10:16])
}
