package hcl

import (
	"fmt"
	"regexp"
	"slices"
	"strings"

	"capsule.example/capsule/policies"
	"capsule.example/capsule/runtime/wire"
)

// Spending is the most that one caller could spend through one method.
type Spending struct {
	// Caller is a name, a key, or "*" for any key that meets a rule.
	Caller string `json:"caller"`
	Method string `json:"method"`
	// Delegates says that the callers are those whom Caller names.
	Delegates bool `json:"delegates,omitempty"`
	// Unlimited says that some rule charges no budget.
	Unlimited bool `json:"unlimited,omitempty"`
	// Rules has the budgets of each rule. A call is charged to all the budgets
	// of one rule, so the tightest bounds a rule, and different rules add up.
	Rules [][]Budget `json:"rules,omitempty"`
}

// Budget is a budget as one rule charges it. Those of one name are one budget.
type Budget struct {
	Name  string `json:"name"`
	Limit string `json:"limit"`
	// Spend is a parameter's name, or the number that each call costs.
	Spend string `json:"spend"`
	// Per is the period, or empty for the capsule's lifetime.
	Per string `json:"per,omitempty"`
}

// String says it in a line, such as "shop: Charge, at most 250 of amount per
// month (budget monthly)".
func (s Spending) String() string {
	who := s.Caller
	if who == anyone {
		who = "any key"
	}
	if s.Delegates {
		who = "those named by " + who
	}
	if s.Unlimited {
		return fmt.Sprintf("%s: %s, with no budget", who, s.Method)
	}
	rules := make([]string, len(s.Rules))
	for i, budgets := range s.Rules {
		bounds := make([]string, len(budgets))
		for j, budget := range budgets {
			bounds[j] = budget.String()
		}
		rules[i] = strings.Join(bounds, " and ")
	}
	return fmt.Sprintf("%s: %s, at most %s", who, s.Method, strings.Join(rules, ", plus "))
}

// String says what the budget allows, such as "3 calls in all (budget trial)".
func (b Budget) String() string {
	amount, period := b.Limit+" of "+b.Spend, "in all"
	limit, _ := policies.ParseNumber(b.Limit)
	if cost, err := policies.ParseNumber(b.Spend); err == nil && cost.Sign() > 0 {
		calls := limit.Micros() / cost.Micros()
		if amount = fmt.Sprintf("%d calls", calls); calls == 1 {
			amount = "1 call"
		}
	}
	if b.Per != "" {
		period = "per " + b.Per
	}
	return fmt.Sprintf("%s %s (budget %s)", amount, period, b.Name)
}

// These read a statement's canonical form.
var (
	stringLiteral  = regexp.MustCompile(`"(\\.|[^"\\])*"`)
	invocationHead = regexp.MustCompile(`^\S+ says (?:(\S+) can say )?CanInvoke\(([^)]*)\)`)
	stateClause    = regexp.MustCompile(` state (\S+) = (\S+) spend (\S+)(?: per (\w+))?`)
)

// spending sums up the statements by caller and method, in the order written.
func (c *compiler) spending(statements []policies.Statement) []Spending {
	var all []Spending
	for _, statement := range statements {
		canonical := strings.TrimSuffix(stringLiteral.ReplaceAllString(c.display(statement), `""`), ".")
		head := invocationHead.FindStringSubmatch(canonical)
		if head == nil {
			continue
		}
		delegate, terms := head[1], strings.Split(head[2], ", ")
		caller := anyone
		if len(terms) > 1 && !isVariable(terms[1]) {
			caller = terms[1]
		}
		delegates := caller == anyone && delegate != "" && !isVariable(delegate)
		if delegates {
			caller = delegate
		}
		for _, method := range c.methods() {
			if method.OwnerOnly || method.Name != terms[0] && !isVariable(terms[0]) {
				continue
			}
			i := slices.IndexFunc(all, func(s Spending) bool {
				return s.Caller == caller && s.Method == method.Name && s.Delegates == delegates
			})
			if i < 0 {
				i, all = len(all), append(all, Spending{Caller: caller, Method: method.Name, Delegates: delegates})
			}
			all[i].add(budgetsOf(canonical, terms[min(2, len(terms)):], method))
		}
	}
	return all
}

func isVariable(term string) bool { return strings.HasPrefix(term, "$") }

func budgetsOf(canonical string, arguments []string, method wire.Method) []Budget {
	var budgets []Budget
	for _, clause := range stateClause.FindAllStringSubmatch(canonical, -1) {
		budget := Budget{Name: clause[1], Limit: clause[2], Spend: clause[3], Per: clause[4]}
		if i := slices.Index(arguments, budget.Spend); isVariable(budget.Spend) && i >= 0 && i < len(method.Params) {
			budget.Spend = method.Params[i].Name
		}
		if budget.Spend != "0" {
			budgets = append(budgets, budget)
		}
	}
	return budgets
}

// add keeps a rule unless another lets the caller spend all that it does.
func (s *Spending) add(rule []Budget) {
	if s.Unlimited || len(rule) == 0 {
		s.Unlimited, s.Rules = true, nil
		return
	}
	covers := func(looser, tighter []Budget) bool {
		return !slices.ContainsFunc(looser, func(b Budget) bool { return !slices.Contains(tighter, b) })
	}
	if !slices.ContainsFunc(s.Rules, func(other []Budget) bool { return covers(other, rule) }) {
		s.Rules = append(slices.DeleteFunc(s.Rules, func(other []Budget) bool { return covers(rule, other) }), rule)
	}
}
