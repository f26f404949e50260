package hcl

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

// String says it in a line.
func (s Spending) String() string { return s.Caller }
