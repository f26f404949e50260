//go:build linux

// Mutants removes each check of the trusted code in turn, and fails if no test
// notices and survivors.txt does not say why. Run it from the project's root,
// with `make test-mutants`. docs/testing.md has the method.
package main

import (
	"cmp"
	"context"
	"errors"
	"flag"
	"fmt"
	"io"
	"os"
	"os/signal"
	"regexp"
	"runtime"
	"slices"
	"syscall"
	"text/tabwriter"

	"golang.org/x/sync/errgroup"
)

// A target is a package whose checks are removed.
type target struct {
	dir string
	// files is empty for the whole package.
	files []string
}

// The tests of each target run against the checks of all.
var targets = []target{
	{dir: "runtime/attest"},
	{dir: "runtime/hosting"},
	{dir: "runtime/internal/store"},
	{dir: "runtime/internal/base"},
	{dir: "policies", files: []string{"account.go", "ledger.go", "period.go"}},
}

const survivorsFile = "integration/mutants/survivors.txt"

// options narrow a run.
type options struct {
	// only selects mutants by name, and skip leaves tests out.
	only, skip *regexp.Regexp
	// all also tries the accepted survivors, which cost the most.
	all, verbose bool
}

func main() {
	var o options
	flag.Func("only", "try only the mutants whose names match this `regexp`", func(text string) (err error) {
		o.only, err = regexp.Compile(text)
		return err
	})
	flag.Func("skip", "leave out the tests whose names match this `regexp`", func(text string) (err error) {
		o.skip, err = regexp.Compile(text)
		return err
	})
	flag.BoolVar(&o.all, "all", false, "also try the accepted survivors, to find those that a test now kills")
	flag.BoolVar(&o.verbose, "v", false, "also print each test's cost, and which test kills each mutant")
	flag.Parse()
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	list, err := os.ReadFile(survivorsFile)
	if err == nil {
		err = run(ctx, os.Stdout, targets, string(list), o)
	}
	stop()
	if err != nil {
		fmt.Fprintln(os.Stderr, "mutants:", err)
		os.Exit(1)
	}
}

func run(ctx context.Context, out io.Writer, targets []target, list string, o options) error {
	accepted, err := parseSurvivors(list)
	if err != nil {
		return fmt.Errorf("%s: %w", survivorsFile, err)
	}
	work, err := os.MkdirTemp("", "mutants-")
	if err != nil {
		return err
	}
	defer os.RemoveAll(work)
	mutants, overlay, err := instrument(work, targets)
	if err != nil {
		return err
	}
	if o.only != nil {
		mutants = slices.DeleteFunc(mutants, func(m *mutant) bool { return !o.only.MatchString(m.name) })
		accepted = slices.DeleteFunc(accepted, func(s survivor) bool { return !o.only.MatchString(s.name) })
	}
	if len(mutants) == 0 {
		return errors.New("no mutant's name matches -only")
	}
	tests, err := buildTests(ctx, work, overlay, targets, o.skip)
	if err != nil {
		return err
	}
	if err := each(ctx, tests, (*test).record); err != nil {
		return err
	}
	slices.SortStableFunc(tests, func(a, b *test) int { return cmp.Compare(a.cpu, b.cpu) })
	if o.verbose {
		for _, t := range tests {
			fmt.Fprintf(out, "%s takes %v\n", t.name, t.cpu)
		}
	}
	err = each(ctx, mutants, func(m *mutant, ctx context.Context) error {
		if !o.all && indexOf(accepted, m) >= 0 {
			return nil
		}
		err := m.try(ctx, tests)
		if o.verbose && err == nil {
			fmt.Fprintf(out, "%s: %s: %s\n", m.position, m.name, m.fate())
		}
		return err
	})
	if err != nil {
		return err
	}
	return report(out, targets, mutants, accepted)
}

// each runs do on every item, one for each CPU at a time.
func each[T any](ctx context.Context, items []T, do func(T, context.Context) error) error {
	group, ctx := errgroup.WithContext(ctx)
	group.SetLimit(runtime.GOMAXPROCS(0))
	for _, item := range items {
		group.Go(func() error { return do(item, ctx) })
	}
	return group.Wait()
}

// report prints the counts, and fails unless the survivors are just the accepted ones.
func report(out io.Writer, targets []target, mutants []*mutant, accepted []survivor) error {
	type column struct{ dir, outcome string }
	counts, problems := map[column]int{}, 0
	for _, m := range mutants {
		outcome := "killed"
		if m.killer == "" {
			if i := indexOf(accepted, m); i >= 0 {
				outcome = accepted[i].kind
				accepted = slices.Delete(accepted, i, i+1)
			} else {
				outcome, problems = "new", problems+1
				fmt.Fprintf(out, "%s: %s: %s\n", m.position, m.name, m.fate())
			}
		}
		counts[column{m.dir, "mutants"}]++
		counts[column{m.dir, outcome}]++
	}
	for _, s := range accepted {
		problems++
		fmt.Fprintf(out, "%s:%d: %s: is killed or gone\n", survivorsFile, s.line, s.name)
	}
	table := tabwriter.NewWriter(out, 0, 0, 2, ' ', 0)
	outcomes := slices.Concat([]string{"mutants", "killed"}, kinds, []string{"new"})
	for _, outcome := range outcomes {
		fmt.Fprint(table, "\t", outcome)
	}
	for _, t := range targets {
		fmt.Fprint(table, "\n", t.dir)
		for _, outcome := range outcomes {
			fmt.Fprint(table, "\t", counts[column{t.dir, outcome}])
		}
	}
	fmt.Fprintln(table)
	if err := table.Flush(); err != nil || problems == 0 {
		return err
	}
	return fmt.Errorf("%d differences from %s: give each new survivor a test or a reason, and delete the lines that are out of date", problems, survivorsFile)
}
