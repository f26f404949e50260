//go:build linux

package main

import (
	"fmt"
	"os"
	"os/exec"
	"regexp"
	"runtime"
	"strings"
)

// tableHeads gives each table by the name that marks its place in the page.
var tableHeads = [][2]string{
	{"machine", "Machine | Accelerator | Software"},
	{"goals", "Measure | Goal | Measured | Verdict"},
	{"times", "What | Median | p99 | Samples"},
	{"memory", "What | RSS | PSS"},
	{"paper", "Work | Plain process | Capsule | Capsule, 10 ms away"},
	{"crowds", "Members | All merges | For each member"},
	{"scale", "What | Usual | Ten times | Ratio"},
	{"lines", "Code in the payment image | Lines"},
}

type report struct {
	rows map[string][]string
	plot plot
}

func newReport() *report { return &report{rows: map[string][]string{}} }

func (r *report) machine(accelerator string) {
	cpu := regexp.MustCompile(`model name\s*: (.*)`).FindSubmatch(must(os.ReadFile("/proc/cpuinfo")))
	accelerator = map[string]string{"kvm": "KVM", "tcg": "none: QEMU's emulator (TCG)"}[accelerator]
	qemu, _ := exec.Command("qemu-system-x86_64", "--version").Output()
	r.row("machine", fmt.Sprintf("%d cores of %s", runtime.NumCPU(), cpu[1]), accelerator,
		fmt.Sprintf("%s, QEMU %s", runtime.Version(), regexp.MustCompile(`\d+\.\d+`).Find(qemu)))
}

func (r *report) row(table string, cells ...string) {
	r.rows[table] = append(r.rows[table], "| "+strings.Join(cells, " | ")+" |\n")
}

func (r *report) times(what string, s samples) {
	r.row("times", what, span(s.median()), span(s.p99()), fmt.Sprint(len(s)))
}

// goal takes a format for the numbers, such as "%.3g × the floor".
func (r *report) goal(measure, relation, format string, goal, measured float64) {
	verdict := "**missed**"
	if relation == "at most" && measured <= goal || relation == "at least" && measured >= goal {
		verdict = "met"
	}
	r.row("goals", measure, relation+" "+fmt.Sprintf(format, goal), fmt.Sprintf(strings.Fields(format)[0], measured), verdict)
}

func (r *report) atMost(measure, format string, goal, measured float64) {
	r.goal(measure, "at most", format, goal, measured)
}

func (r *report) atLeast(measure, format string, goal, measured float64) {
	r.goal(measure, "at least", format, goal, measured)
}

func (r *report) table(name, head string) string {
	return "| " + head + " |\n|" + strings.Repeat("---|", strings.Count(head, "|")+1) + "\n" + strings.Join(r.rows[name], "")
}

func (r *report) String() (text string) {
	for _, table := range tableHeads {
		if r.rows[table[0]] != nil {
			text += r.table(table[0], table[1]) + "\n"
		}
	}
	return text
}

// rewrite replaces what stands between <!-- NAME --> and <!-- end -->.
func (r *report) rewrite(pagePath, plotPath string) {
	page := string(must(os.ReadFile(pagePath)))
	for _, table := range tableHeads {
		start := "<!-- " + table[0] + " -->\n"
		before, rest, marked := strings.Cut(page, start)
		end := strings.Index(rest, "<!-- end -->")
		if !marked || end < 0 {
			check(fmt.Errorf("%s has no place for the table %s", pagePath, table[0]))
		}
		page = before + start + "\n" + r.table(table[0], table[1]) + "\n" + rest[end:]
	}
	check(os.WriteFile(pagePath, []byte(page), 0o644))
	check(os.WriteFile(plotPath, []byte(r.plot.svg()), 0o644))
}
