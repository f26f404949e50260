package policies_test

import (
	"encoding/pem"
	"strings"
	"testing"

	. "capsule.example/capsule/policies"
)

func TestANewerStatementIsRefusedAsSuch(t *testing.T) {
	block, _ := pem.Decode(signedFixture())
	block.Bytes[0]++
	if _, err := Inspect(pem.EncodeToMemory(block)); err == nil || !strings.Contains(err.Error(), "format version 2") {
		t.Errorf("got %v", err)
	}
}
