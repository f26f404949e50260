package hcl

import (
	"errors"
	"fmt"
	"runtime"
	"strings"
	"testing"

	"github.com/zclconf/go-cty/cty"
)

// doubling gives forty locals, each made by step of the one before, which is X.
func doubling(first, step string) string {
	text := "locals {\n  v0 = " + first + "\n"
	for i := range 40 {
		text += fmt.Sprintf("  v%d = %s\n", i+1, strings.ReplaceAll(step, "X", fmt.Sprint("local.v", i)))
	}
	return text + "}\n"
}

// computing gives a local of expr, where K is a list of a thousand strings and M a mebibyte of text.
func computing(expr string) string {
	return `locals {
  k = formatlist("%d", range(1000))
  m = indent(1048574, "\n.")
  x = ` + strings.NewReplacer("K", "local.k", "M", "local.m").Replace(expr) + "\n}\n"
}

func chainOfLocals(length int) string {
	var text strings.Builder
	for i := range length {
		fmt.Fprintf(&text, "v%d = local.v%d\n", i, i+1)
	}
	return fmt.Sprintf("locals {\n%sv%d = 1\n}", &text, length)
}

func allocated(run func()) uint64 {
	var before, after runtime.MemStats
	runtime.ReadMemStats(&before)
	run()
	runtime.ReadMemStats(&after)
	return after.TotalAlloc - before.TotalAlloc
}

// Each of these would take gigabytes, or hours.
func TestLimitsComeBeforeTheMemoryIsTaken(t *testing.T) {
	const budget = 512 << 20 // with all that is garbage
	ten, hundred := "[1, 2, 3, 4, 5, 6, 7, 8, 9, 10]", "["+strings.Repeat("{},", 100)+"]"
	loops := strings.Repeat("[for a in "+ten+" : ", 9) + `"` + strings.Repeat("a", 4096) + `"` + strings.Repeat("]", 9)
	cases := map[string]struct {
		source string
		want   *limit
	}{
		"setproduct":          {computing("setproduct(K, K, K)"), tooManyElements},
		"setproduct overflow": {computing("setproduct([for i in range(64) : [1, 2]]...)"), tooManyElements},
		"setproduct of text":  {computing("setproduct(toset([M]), K)"), tooMuchText},
		"setproduct of sets":  {computing("setproduct(toset(K), range(300))"), tooManySteps},
		"a doubled string":    {doubling(`"a"`, `"${X}${X}"`), tooMuchText},
		"a doubled tuple":     {doubling(`"a"`, `[X, X]`), tooManyElements},
		"a doubled object":    {doubling(`indent(9999, "\n")`, `{ a = X, b = X }`), tooMuchText},
		"a doubled type":      {doubling(`"a"`, `true ? null : [X, X]`), tooManyElements},
		"concat":              {doubling(`[indent(9999, "\n")]`, `concat(X, X)`), tooMuchText},
		"flatten":             {doubling(`[indent(9999, "\n")]`, `flatten([X, X])`), tooMuchText},
		"jsonencode":          {computing(`jsonencode([for k in K : M])`), tooMuchText},
		"comparison":          {computing(`[for k in K : [for k in K : [M] == [M]]]`), tooManySteps},
		"nested loops":        {computing(`[for a in K : [for b in K : K]]`), tooManyElements},
		"template loops":      {computing(`"%{for a in K}%{for b in K}${M}%{endfor}%{endfor}"`), tooMuchText},
		"keys":                {computing(`{ for k in K : M => k... }`), tooMuchText},
		"within try":          {computing(`try(setproduct(K, K, K), [])`), tooManyElements},
		"within can":          {computing(`can(setproduct(K, K, K))`), tooManyElements},
		"nested try":          {computing(strings.Repeat("try(", 60) + "M" + strings.Repeat(")", 60)), tooManySteps},
		"format width":        {computing(`format("%09999999999d", 1)`), tooMuchText},
		"format overflow":     {computing(`format("%18446744083709551616s", "")`), tooMuchText},
		"format precision":    {computing(`format("%.9999999999f", 1)`), tooMuchText},
		"format repeats":      {computing(`format(join("%[1]s", K), M)`), tooMuchText},
		"formatlist":          {computing(`formatlist("%s%s", K, M)`), tooMuchText},
		"formatlist width":    {computing(`formatlist("%9999999s", K)`), tooMuchText},
		"indent":              {computing(`indent("9999999999", "")`), tooMuchText},
		"indent of lines":     {computing(`indent(9999999, join("\n", K))`), tooMuchText},
		"join":                {computing(`join(sensitive(M), K)`), tooMuchText},
		"replace":             {computing(`replace(M, "", M)`), tooMuchText},
		"replace of groups":   {computing(`replace(M, "/( +)/", join("$${1}", K))`), tooMuchText},
		"regexall":            {computing(`regexall("()()()()()()()()", M)`), tooManyElements},
		"regex":               {computing(`regex(M, M)`), tooManySteps},
		"split":               {computing(`split("", indent(30000000, "\n"))`), tooManyElements},
		"csvdecode":           {computing(`csvdecode("${replace(M, "\n", "")}\n${join("\n", K)}")`), tooMuchText},
		"jsondecode":          {computing(`jsondecode("[${replace(M, " ", "{},{},{},{},")}]")`), tooManyElements},
		"deep JSON":           {computing(`jsondecode(replace(M, " ", "[[[["))`), tooDeep},
		"a deep value":        {doubling("1", strings.Repeat("[", 20)+"X"+strings.Repeat("]", 20)), tooDeep},
		"a list of two types": {computing(`tolist(flatten([for i in range(50) : [for k in K : [k, true]]]))`), tooManySteps},
		"a choice of lists":   {computing(`true ? [for i in range(50) : [for k in K : [k, true]]] : [[[]]]`), tooManySteps},
		"a squared number":    {doubling("10", "X * X"), tooManyDigits},
		"a small number":      {doubling("0.1", "X * X"), tooManyDigits},
		"text as a number":    {computing(`"1e600000000" % 7`), tooManyDigits},
		"text as an argument": {computing(`floor("1e600000000")`), tooManyDigits},
		"text in format":      {computing(`format("%d", "1e600000000")`), tooManyDigits},
		"tonumber":            {computing(`"a${tonumber("1e-600000000")}"`), tooManyDigits},
		"parseint":            {computing(`parseint(replace(M, " ", "11111111"), 10)`), tooManyDigits},
		"a number in JSON":    {computing(`jsonencode(jsondecode("1e600000000"))`), tooManyDigits},
		"many capsules":       {computing(`flatten([for a in slice(K, 0, 101) : [for b in K : "${a}-${b}"]])`) + inCapsule("for_each = local.x"), tooManyCapsules},
		"a chain of locals":   {chainOfLocals(2 * maxNesting), tooManyLocals},
		"a default":           {`variable "v" { default = ` + loops + " }", tooMuchText},
		"sensitive":           {"variable \"v\" {\ndefault = 1\nsensitive = " + loops + "\n}", tooMuchText},
		"an optional default": {"variable \"v\" {\ndefault = {}\ntype = object({ a = optional(any, " + loops + ") })\n}", tooMuchText},
		"nested defaults": {"variable \"v\" {\ndefault = {}\ntype = " + strings.Repeat("object({ a = optional(list(", 5) +
			`object({ a = optional(string, "` + strings.Repeat("a", 4096) + `") })` + strings.Repeat("), "+hundred+") })", 5) + "\n}", tooMuchText},
	}
	workIn(t, map[string]string{"loops.vars": "v = " + loops, "deep.json": `{"v" 1, "v": ` + strings.Repeat("[", 1<<20)})
	check := func(name, source string, options Options, want *limit) {
		write(t, "main.hcl", source)
		var err error
		if bytes := allocated(func() { _, err = compileAt(".", options) }); bytes > budget {
			t.Errorf("%s allocated %d MiB", name, bytes>>20)
		}
		if problems, _ := errors.AsType[Diagnostics](err); len(problems) != 1 || problems[0].Summary != want.summary || !strings.HasPrefix(problems[0].Detail, want.detail) {
			t.Errorf("%s: got %.600v\nwant only: %s", name, err, want.detail)
		}
	}
	for name, c := range cases {
		check(name, c.source, Options{}, c.want)
	}
	const declared = `variable "v" { type = list(any) }`
	check("--var", declared, Options{Vars: []string{"v=" + loops}}, tooMuchText)
	check("a var file", declared, Options{VarFiles: []string{"loops.vars"}}, tooMuchText)
	check("a JSON var file", declared, Options{VarFiles: []string{"deep.json"}}, tooDeep)
}

func TestValuesThatAreTooLargeOnlyTogether(t *testing.T) {
	workIn(t, map[string]string{"main.hcl": computing("[for i in range(30) : M]") + inCapsule("for_each = local.k\nname = \"c${each.key}\"\ndata = { value = local.x }")})
	if _, err := Load(".", Options{}); len(diagnosticsOf(t, err)) != 1 || !strings.Contains(err.Error(), tooMuchInAll.detail) {
		t.Errorf("got %v", err)
	}
}

func TestALoopThatMakesNothingEnds(t *testing.T) {
	if testing.Short() {
		t.Skip("it takes every step that is allowed")
	}
	_, err := compileText(t, computing(`[for a in K : a if [for b in K : b if [for c in K : c if false] != []] != []]`))
	if !strings.Contains(fmt.Sprint(err), tooManySteps.detail) {
		t.Errorf("got %v", err)
	}
}

func TestALoopThatFailsAtEveryTurnEnds(t *testing.T) {
	_, err := compileText(t, computing(`[for a in K : [for b in K : [for c in K : c.missing]]]`))
	if problems := diagnosticsOf(t, err); len(problems) != 1 || problems[0].Summary != "Unsupported attribute" {
		t.Errorf("got %v", err)
	}
}

func TestSourceThatNestsWithoutBrackets(t *testing.T) {
	const times = 2 * maxNesting
	for _, expr := range []string{
		`"` + strings.Repeat("%{if true}", times) + strings.Repeat("%{endif}", times) + `"`,
		"K" + strings.Repeat("[K].a", times),
	} {
		if _, err := compileText(t, computing(expr)); !strings.Contains(fmt.Sprint(err), "Expression too deep") {
			t.Errorf("%.40s: got %.300v", expr, err)
		}
	}
	var items string
	for i := range times {
		items += fmt.Sprintf("a%d : [\"%%{if true}a%%{endif}\"][0]\n", i)
	}
	mustCompile(t, inCapsule("data = { value = {\n"+items+"} }"))
}

func TestLongListsOfACapsule(t *testing.T) {
	source := computing(`[for pair in setproduct(slice(K, 0, 11), K) : "h${pair[0]}:${pair[1]}"]`) + inCapsule("may_move_to = local.x")
	if _, err := compileText(t, source); len(diagnosticsOf(t, err)) != 1 || !strings.Contains(err.Error(), "at most 10000 entries") {
		t.Errorf("got %.300v", err)
	}
}

func TestALimitsErrorHoldsNoSecret(t *testing.T) {
	for _, expr := range []string{
		`format("%4111111111111111s", "")`, `indent(env("CARD_NUMBER"), "")`, `"4111111111111111e4111" + 1`,
		`merge(null, ["4111111111111111"])`,
	} {
		_, err := compileText(t, "locals { x = "+expr+" }\n"+inCapsule("data = { value = local.x }"))
		if len(diagnosticsOf(t, err)) != 1 || strings.Contains(err.Error(), "4111") {
			t.Errorf("%s: %v", expr, err)
		}
	}
}

func TestEveryCompileReportsALimit(t *testing.T) {
	workIn(t, map[string]string{"main.hcl": computing("1") + allowing("contains(setproduct(local.k, local.k), path)")})
	config, err := Load(".", Options{})
	if err != nil {
		t.Fatal(err)
	}
	for range 2 {
		if _, err := config.Compile(testResolver()); !strings.Contains(fmt.Sprint(err), tooManyElements.detail) {
			t.Errorf("got %v", err)
		}
	}
}

func TestLargeDeclarationsFitTheLimits(t *testing.T) {
	if testing.Short() {
		t.Skip("it is slow under the race detector")
	}
	const customers = 10_000
	var table strings.Builder
	table.WriteString("name,plan,calls\n")
	for i := range customers {
		fmt.Fprintf(&table, "c%d,plan%d,%d\n", i, i%3, i)
	}
	workIn(t, map[string]string{"customers.csv": table.String(), "large": strings.Repeat("a", maxFileSize), "main.hcl": `locals {
  rows    = csvdecode(file("customers.csv"))
  by_name = { for row in local.rows : row.name => row if contains(["plan0", "plan1", "plan2"], row.plan) }
  names   = toset(distinct([for row in local.rows : row.name]))
  encoded = base64encode(filebase64("large"))
}
` + inCapsule("for_each = local.names\nname = each.key\ndata = { value = try(local.by_name[each.key].calls, 0) }")})
	if config, err := Load(".", Options{}); err != nil || len(config.Capsules) != customers {
		t.Errorf("got %.300v", err)
	}
}

// FuzzForecast holds the forecasts that read a syntax against what the functions make.
func FuzzForecast(f *testing.F) {
	for _, seed := range []string{`[1, {"a\"": [[], "],"]}]`, "a,b\n1,\"2\n\"\n", "%5s%%%-08.3[2]f %[1]q", "%[1]9v", "/(a)|/", "$1$1"} {
		f.Add(seed, "aab")
	}
	f.Add("0", "")
	functions := newLoader(".", Options{}).functions
	f.Fuzz(func(t *testing.T, a, b string) {
		first, second := cty.StringVal(a), cty.StringVal(b)
		for name, args := range map[string]arguments{
			"jsondecode": {first}, "csvdecode": {first}, "format": {first, second, cty.NumberIntVal(7)},
			"replace": {second, cty.StringVal("/(a*)/"), first}, "regexall": {first, second}, "split": {first, second},
		} {
			predicted := forecast(name, functions[name], args)
			if predicted.passed() != nil || predicted.steps > maxSteps {
				continue
			}
			// An escape takes six bytes for one, and normalising three.
			const slack = 6 * 3
			result, err := functions[name].Call(args)
			if err != nil {
				continue
			}
			made, given := sizeOf(result), int64(len(a)+len(b)+len(args)+1)
			if made.elements > predicted.elements+given || result.Type() == cty.String && made.text > slack*(predicted.text+given) {
				t.Errorf("%s(%q, %q) made %+v, and the forecast was %+v", name, a, b, made, predicted)
			}
		}
	})
}
