package gate

import "testing"

func TestAdmit(t *testing.T) {
	if !Admit("11", false, false) || Admit("x", false, false) || Admit("11", true, true) {
		t.Fail()
	}
}
