package hcl

import (
	"errors"
	"slices"

	"github.com/hashicorp/hcl/v2"

	"capsule.example/capsule/policies"
	"capsule.example/capsule/runtime/wire"
)

// compilation is one run of Compile.
type compilation struct {
	resolver  Resolver
	directory directory
	images    map[[2]string]imageAnswer
	// failure is a Resolver's error that is not the declarations' fault.
	failure error
}

type imageAnswer struct {
	manifest wire.Manifest
	err      error
}

// compiler compiles one capsule.
type compiler struct {
	*compilation
	*declared
	scope
	// manifest is nil if the image is unknown.
	manifest *wire.Manifest
	// speaker is the owner, as policy text.
	speaker string
	keys    map[string]wire.Key
	budgets map[string]Budget
	rules   []rule
}

// rule is a statement with names, the same with keys, and its place.
type rule struct {
	named, resolved policies.Statement
	// locate turns a place in the statement's text into one in the file.
	locate func(line, column int) (span hcl.Range, note string)
}

// Compile checks every capsule against its image, and returns them in the order
// of Capsules. Its error is [Diagnostics], unless the resolver fails for a
// reason that is not in the files, with a *wire.Error whose code is neither
// wire.Invalid nor wire.NotFound.
func (c *Config) Compile(resolver Resolver) ([]Compiled, error) {
	l := *c.loader
	l.report = l.clone()
	run := &compilation{resolver: resolver, images: map[[2]string]imageAnswer{}}
	var err error
	if run.directory, err = newDirectory(&l, resolver); err != nil {
		return nil, err
	}
	compiled := make([]Compiled, len(l.capsules))
	for i, d := range l.capsules {
		if l.instance = ""; d.scope.forEach != nil {
			l.instance = d.Name
		}
		s := d.scope
		s.loader = &l
		one := &compiler{compilation: run, declared: d, scope: s, keys: map[string]wire.Key{}, budgets: map[string]Budget{}}
		if compiled[i] = one.compile(); run.failure != nil {
			return nil, run.failure
		}
	}
	if err := l.err(); err != nil {
		return nil, err
	}
	return compiled, nil
}

func (c *compiler) compile() Compiled {
	out := Compiled{Capsule: c.Capsule, Keys: c.keys}
	c.findManifest()
	if c.manifest != nil {
		out.Manifest = *c.manifest
	}
	c.speaker = unknownParty
	if c.Owner != "" {
		c.speaker = c.party(c.owner, principal)
		out.OwnerKey = c.keys[c.Owner]
	}
	c.compileRules()

	var named, resolved []policies.Statement
	for _, r := range c.rules {
		named, resolved = append(named, r.named), append(resolved, r.resolved)
		out.Statements = append(out.Statements, c.display(r.named))
	}
	c.checkTogether(resolved, out.OwnerKey)
	out.Spending = c.spending(named)
	out.Settings = wire.Settings{Declaration: c.declaration, Data: c.compileData()}
	out.Settings.Declaration.Policy = policies.Format(resolved)

	blame := c.block.DefRange()
	for _, crowd := range blocksOf(c.block.Body, "crowd") {
		if blame = crowd.DefRange(); c.manifest != nil && !c.manifest.Merges {
			c.errorf(blame, "The image cannot join a crowd", "%s does not merge data. Remove the crowd block.", c.manifest.Layer)
		}
	}
	if err := out.Settings.Check(); err != nil {
		if wire.CodeOf(err) == wire.Limit {
			blame = c.block.DefRange()
		}
		c.errorf(blame, "Invalid settings", "%s", explain(err))
		return Compiled{} // for_each could otherwise pile up oversized data
	}
	return out
}

func (c *compiler) findManifest() {
	if c.Image == "" {
		return
	}
	id := [2]string{c.Image, c.Target}
	answer, asked := c.images[id]
	if !asked {
		answer.manifest, answer.err = c.resolver.Manifest(c.Capsule)
		c.images[id] = answer
	}
	if answer.err != nil {
		c.refused(c.image.expr.Range(), "Unusable image", answer.err, func(message string) string { return c.scrubFor(c.image.expr, message) })
		return
	}
	c.manifest = &answer.manifest
}

// refused reports a Resolver's error, as clean rewrites it.
func (c *compiler) refused(span hcl.Range, summary string, err error, clean func(string) string) {
	if coded, ok := errors.AsType[*wire.Error](err); ok && coded.Code != wire.Invalid && coded.Code != wire.NotFound {
		c.failure = wire.Errorf(coded.Code, "%s: %s", place(span), clean(err.Error())).WithHint("%s", clean(coded.Hint))
		return
	}
	report := wire.AsError(err)
	report.Message, report.Hint = clean(report.Message), clean(report.Hint)
	c.errorf(span, summary, "%s", explain(report))
}

// methods returns what may be granted: the image's methods, and the rights.
func (c *compiler) methods() []wire.Method {
	if c.manifest == nil {
		return wire.Rights()
	}
	return slices.Concat(c.manifest.Methods, wire.Rights())
}

// compileRules keeps the order written, in which proofs are tried.
func (c *compiler) compileRules() {
	before := c.count
	for _, host := range c.allowedHosts {
		if name := c.party(host, machine); !slices.ContainsFunc(c.rules, func(r rule) bool { return r.named.String() == c.canHost(name) }) {
			c.addGenerated(c.canHost(name), host.expr.Range())
		}
	}
	allows := blocksOf(c.block.Body, "allow")
	for len(allows) > 0 && (c.policy.expr == nil || allows[0].Range().Start.Byte < c.policy.expr.Range().Start.Byte) {
		c.compileAllow(allows[0])
		allows = allows[1:]
	}
	c.compilePolicyText()
	for _, allow := range allows {
		c.compileAllow(allow)
	}
	if c.HostSelector != nil && c.count == before && !slices.ContainsFunc(c.rules, rule.allowsHosting) {
		c.errorf(c.span("host_selector"), "No host is allowed", "host_selector picks among the allowed hosts. List them in may_move_to, or state CanHost in policy.")
	}
}

func (c *compiler) canHost(host string) string { return c.speaker + " says CanHost(" + host + ")." }

// parsedBytes is about the memory that a rule takes for each byte of its text.
const parsedBytes = 16

// addGenerated adds a statement that this package wrote, unless an error that
// was already reported left a name in it without a key.
func (c *compiler) addGenerated(statement string, span hcl.Range) {
	if !c.metered(func(m *meter) { m.hold(int64(len(statement))*parsedBytes, span) }) {
		return
	}
	named, err := policies.Parse("", []byte(statement))
	if err != nil {
		c.errorf(span, "Rule cannot be compiled", "%s", sentence(policyComplaint(err)))
		return
	}
	resolved, err := policies.Resolve(named, func(name string) (wire.Key, bool) {
		key, known := c.keys[name]
		return key, known || name == unknownParty
	})
	if err != nil {
		c.errorf(span, "Rule cannot be compiled", "%s", sentence(policyComplaint(err)))
		return
	}
	c.rules = append(c.rules, rule{named[0], resolved[0], func(int, int) (hcl.Range, string) { return span, "" }})
}

// checkTogether makes the checks that the capsule itself will make.
func (c *compiler) checkTogether(statements []policies.Statement, owner wire.Key) {
	policy, err := policies.Compile(policies.KeyValue(owner), statements)
	if syntax, ok := errors.AsType[*policies.SyntaxError](err); ok && syntax.File == policyFile {
		c.policyError(err)
		return
	} else if err != nil {
		c.errorf(c.block.DefRange(), "Invalid policy", "%s", sentence(c.scrubFor(c.policy.expr, policyComplaint(err))))
		return
	}
	for _, method := range c.methods() {
		if !method.NeedsBudget || policy.AlwaysSpends(method.Name) {
			continue
		}
		for _, r := range c.rules {
			if alone, err := policies.Compile(policies.KeyValue(owner), []policies.Statement{r.resolved}); err == nil && !alone.AlwaysSpends(method.Name) {
				at := r.named.Position()
				span, note := r.locate(at.Line, at.Column)
				c.errorf(span, "Method needs a budget", "%s reveals more with every call, so each rule that grants it must spend a fixed amount from a budget, such as 1. %s", method.Name, note)
			}
		}
	}
}
