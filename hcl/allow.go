package hcl

import (
	"fmt"
	"slices"
	"strings"

	"github.com/hashicorp/hcl/v2"
	"github.com/hashicorp/hcl/v2/hclsyntax"
	"github.com/zclconf/go-cty/cty"

	"capsule.example/capsule/policies"
	"capsule.example/capsule/runtime/wire"
)

// anyone in "to" stands for any key.
const anyone = "*"

// grant translates one allow block.
type grant struct {
	*compiler
	method wire.Method
	// arguments is how many leading parameters the statement must name.
	arguments int
}

func (c *compiler) compileAllow(block *hclsyntax.Block) {
	var callers []string
	for _, to := range c.texts(block.Body, "to") {
		if to.value == anyone {
			callers = append(callers, "")
		} else {
			callers = append(callers, c.party(to, principal))
		}
	}
	method, problem := c.grantable(block.Labels[0])
	if problem != nil {
		c.errorf(block.LabelRanges[0], problem.summary, "%s", problem.detail)
	}
	if method == nil {
		return
	}
	g := &grant{compiler: c, method: *method}
	condition := always
	if when := block.Body.Attributes["when"]; when != nil {
		condition = g.when(when.Expr)
	}
	tail, ok := "", true
	if condition != always && condition != never {
		tail = " if " + string(condition)
	}
	for _, budget := range c.distinct(block.Body, "budget") {
		clause, valid := g.budget(budget)
		tail, ok = tail+clause, ok && valid
	}
	if !ok || condition == never {
		return
	}
	for _, caller := range callers {
		if c.meter.passed != nil {
			return
		}
		if caller == "" {
			caller = "$_anyone"
		}
		terms := []string{method.Name, caller}
		for i := range g.arguments {
			terms = append(terms, g.variable(i))
		}
		c.addGenerated(fmt.Sprintf("%s says CanInvoke(%s)%s.", c.speaker, strings.Join(terms, ", "), tail), block.DefRange())
	}
}

// grantable finds a method or a right. With no manifest it may return neither.
func (c *compiler) grantable(name string) (*wire.Method, *problem) {
	methods := c.methods()
	i := slices.IndexFunc(methods, func(m wire.Method) bool { return m.Name == name })
	switch {
	case i >= 0 && methods[i].OwnerOnly:
		return nil, &problem{summary: "Method for the owner alone", detail: name + " cannot be granted to others, and the owner needs no rule to call it."}
	case i >= 0:
		return &methods[i], nil
	case c.manifest == nil:
		return nil, nil
	}
	var names []string
	for _, method := range methods {
		names = append(names, method.Name)
	}
	return nil, &problem{summary: "Unknown method", detail: fmt.Sprintf("%s has no method %.80q. %s", c.manifest.Layer, name, suggest(name, names))}
}

// variable returns the policy variable of a parameter.
func (g *grant) variable(i int) string {
	if name := g.method.Params[i].Name; policyName.MatchString(name) && name[0] != '_' {
		return "$" + name
	}
	return fmt.Sprintf("$_%d", i+1)
}

func (g *grant) budget(block *hclsyntax.Block) (clause string, ok bool) {
	before, body := g.count, block.Body
	budget := Budget{Name: block.Labels[0]}
	if !isPolicyName(budget.Name) {
		g.errorf(block.LabelRanges[0], "Invalid budget name", `A budget's name starts with a letter, has letters, digits, dashes and underscores, and is not "not" or "now".`)
	}
	if value, expr, given := g.attribute(body, "limit", cty.Number); given {
		if limit, exact := g.number(value, expr.Range()); exact && limit.Sign() < 0 {
			g.errorf(expr.Range(), "Invalid limit", "A limit cannot be negative.")
		} else if exact {
			budget.Limit = limit.String()
		}
	}
	periods := []string{"hour", "day", "week", "month", "year"}
	per, given := g.text(body, "per")
	if budget.Per = per.value; given && !slices.Contains(periods, per.value) {
		g.errorf(per.expr.Range(), "Invalid period", "There is no period %s. %s Leave out per for a budget that never renews.", per.quoted(g.scope), suggest(per.value, periods))
	}
	spend := g.spend(body)
	if g.count > before || budget.Limit == "" || spend == "" {
		return "", false
	}
	if first, declared := g.budgets[budget.Name]; declared && first != budget {
		g.errorf(block.DefRange(), "Budget declared differently", "Budgets of one name are one budget, so they need the same limit and period.")
		return "", false
	}
	g.budgets[budget.Name] = budget
	clause = fmt.Sprintf(" state %s = %s spend %s", budget.Name, budget.Limit, spend)
	if budget.Per != "" {
		clause += " per " + budget.Per
	}
	return clause, true
}

// spend returns what a call costs, as policy text, or "" after an error.
func (g *grant) spend(body *hclsyntax.Body) string {
	attribute := body.Attributes["spend"]
	if attribute == nil {
		return ""
	}
	cost, ok := g.operand(attribute.Expr)
	if ok = ok && g.coerce(&cost, wire.TypeNumber); !ok {
		return ""
	}
	if cost.kind != wire.TypeNumber || !cost.param && (cost.text == "0" || cost.text[0] == '-') {
		g.errorf(attribute.Expr.Range(), "Invalid spend", "spend is a positive number, or the name of a numeric parameter without quotes.")
		return ""
	}
	return cost.text
}

func (g *grant) number(value cty.Value, span hcl.Range) (policies.Number, bool) {
	written, _ := decimal(value)
	number, err := policies.ParseNumber(written)
	if err != nil {
		g.errorf(span, "Number out of range", "A number in a rule is an exact decimal with at most 12 digits before the point and 6 after.")
	}
	return number, err == nil
}
