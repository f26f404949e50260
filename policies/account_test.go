package policies

import (
	"errors"
	"testing"
)

func TestALedgerThatNoHistoryLeadsToIsRefused(t *testing.T) {
	for name, a := range map[string]account{
		"spent below zero":              {Spent: [periodCount]window{Day: {Amount: -1}}},
		"spent past the end":            {Spent: [periodCount]window{Day: {Amount: endless + 1}}},
		"shared past the end":           {Shared: [periodCount]int64{Day: endless + 1}},
		"more withheld than shared":     {Withheld: [periodCount]window{Day: {Amount: 1}}},
		"allotted in an unknown period": {Allotment: allotment{Per: periodCount}},
		"allotted without end":          {Allotment: allotment{Limit: endless}},
		"more withheld than allotted":   {Allotment: allotment{Withheld: window{Amount: 1}}},
	} {
		var l Ledger
		l.store("b", a)
		encoded, err := l.MarshalBinary()
		if err == nil {
			err = new(Ledger).UnmarshalBinary(encoded)
		}
		if !errors.Is(err, errMalformed) {
			t.Errorf("%s: got %v", name, err)
		}
	}
}
