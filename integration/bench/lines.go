//go:build linux

package main

import (
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
)

type lineGroup struct {
	name string
	// prefixes are those of import paths. The first group that matches counts.
	prefixes []string
}

var lineGroups = []lineGroup{
	{"Kernel and drivers", []string{module + "/runtime/internal/kernel", module + "/runtime/internal/vsock", module + "/runtime/internal/platform"}},
	{"Policy language", []string{module + "/policies"}},
	{"Data layer", []string{module + "/images"}},
	{"Base layer, vTPM client, wire formats and the API for layers", []string{module}},
	{"Libraries, before the linker drops what is unused", []string{"github.com/", "golang.org/"}},
	{"Go's runtime and standard library, likewise", []string{""}},
}

// countLines counts what is neither blank nor a comment in the files that are
// compiled into the payment image.
func countLines(r *rig, out *report) {
	counts := make([]int, len(lineGroups))
	listed := r.output("", guestSystem, "go", "list", "-deps", "-f", "{{.ImportPath}}\t{{.Dir}}\t{{join .GoFiles \" \"}} {{join .SFiles \" \"}}",
		module+"/runtime/guest", module+"/images/payment")
	for line := range strings.Lines(listed) {
		fields := strings.Split(line, "\t")
		group := slices.IndexFunc(lineGroups, func(g lineGroup) bool {
			return slices.ContainsFunc(g.prefixes, func(prefix string) bool { return strings.HasPrefix(fields[0], prefix) })
		})
		for file := range strings.FieldsSeq(fields[2]) {
			for text := range strings.Lines(string(must(os.ReadFile(filepath.Join(fields[1], file))))) {
				if text = strings.TrimSpace(text); text != "" && !strings.HasPrefix(text, "//") {
					counts[group]++
				}
			}
		}
	}
	for i, group := range lineGroups {
		out.row("lines", group.name, strconv.Itoa(counts[i]))
	}
	out.atMost("Kernel with drivers", "%.0f lines", 3000, float64(counts[0]))
}
