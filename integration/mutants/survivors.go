//go:build linux

package main

import (
	"fmt"
	"slices"
	"strings"
)

// kinds are the reasons for which a mutant may survive. survivors.txt explains them.
var kinds = []string{"equivalent", "redundant", "untested"}

// A survivor is a mutant that no test is expected to kill.
type survivor struct {
	name, kind string
	line       int
}

// parseSurvivors reads paragraphs of a line "kind: reason" and, indented below
// it, the names of the mutants to which it applies.
func parseSurvivors(text string) (survivors []survivor, err error) {
	var kind string
	for i, line := range strings.Split(text, "\n") {
		name, indented := strings.CutPrefix(line, "\t")
		switch {
		case strings.TrimSpace(line) == "" || strings.HasPrefix(line, "#"):
			kind = ""
		case indented && kind == "":
			return nil, fmt.Errorf("line %d: the mutant has no reason above it", i+1)
		case indented:
			survivors = append(survivors, survivor{name, kind, i + 1})
		default:
			var reason string
			if kind, reason, _ = strings.Cut(line, ": "); !slices.Contains(kinds, kind) || strings.TrimSpace(reason) == "" {
				return nil, fmt.Errorf("line %d: want one of %s, a colon and a reason", i+1, strings.Join(kinds, ", "))
			}
		}
	}
	return survivors, nil
}

func indexOf(survivors []survivor, m *mutant) int {
	return slices.IndexFunc(survivors, func(s survivor) bool { return s.name == m.name })
}
