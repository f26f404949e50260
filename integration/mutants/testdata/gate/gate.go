// Package gate has checks that its test holds, and checks that it does not.
package gate

import "strconv"

func Admit(ticket string, banned, late bool) bool {
	seat, err := strconv.Atoi(ticket)
	if err != nil {
		return false
	}
	switch {
	case banned || late && seat > 10:
		return false
	case seat < 0:
		return false
	}
	admitted[seat] = true
	return true
}

var admitted = map[int]bool{}
