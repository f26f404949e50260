package trading

import "math/big"

// market holds the variables of a condition at one tick.
type market struct{ lp, ma, pos, posav *big.Rat }

// number gives an exact value, or nil after a division by zero.
type number func(*market) *big.Rat

type condition func(*market) truth

// truth is three-valued. In this order AND is the least and OR the greatest, so
// a division by zero in one branch of an OR cannot disable a stop in another.
type truth int

const (
	no truth = iota - 1
	undefined
	yes
)

var variables = map[string]number{
	"LP":    func(m *market) *big.Rat { return m.lp },
	"MA":    func(m *market) *big.Rat { return m.ma },
	"POS":   func(m *market) *big.Rat { return m.pos },
	"POSAV": func(m *market) *big.Rat { return m.posav },
}

type operation func(result, a, b *big.Rat) *big.Rat

var operations = map[string]operation{
	"+": (*big.Rat).Add,
	"-": (*big.Rat).Sub,
	"*": (*big.Rat).Mul,
	"/": func(result, a, b *big.Rat) *big.Rat {
		if b.Sign() == 0 {
			return nil
		}
		return result.Quo(a, b)
	},
}

// comparisons gives the results of Cmp that satisfy each operator.
var comparisons = map[string]func(order int) bool{
	"<":  func(order int) bool { return order < 0 },
	"<=": func(order int) bool { return order <= 0 },
	">":  func(order int) bool { return order > 0 },
	">=": func(order int) bool { return order >= 0 },
	"=":  func(order int) bool { return order == 0 },
	"==": func(order int) bool { return order == 0 },
	"<>": func(order int) bool { return order != 0 },
	"!=": func(order int) bool { return order != 0 },
}

func constant(value *big.Rat) number { return func(*market) *big.Rat { return value } }

func calculate(operate operation, left, right number) number {
	return func(m *market) *big.Rat {
		a, b := left(m), right(m)
		if a == nil || b == nil {
			return nil
		}
		return operate(new(big.Rat), a, b)
	}
}

func compare(accepts func(order int) bool, left, right number) condition {
	return func(m *market) truth {
		switch a, b := left(m), right(m); {
		case a == nil || b == nil:
			return undefined
		case accepts(a.Cmp(b)):
			return yes
		}
		return no
	}
}

func connect(name string, parts []condition) condition {
	return func(m *market) truth {
		least, greatest := yes, no
		for _, part := range parts {
			value := part(m)
			least, greatest = min(least, value), max(greatest, value)
		}
		switch name {
		case "AND":
			return least
		case "OR":
			return greatest
		}
		return -least
	}
}
