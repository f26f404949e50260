package keyring

import (
	"os"
	"testing"
)

func TestAnAnswerSealedByVersion1Opens(t *testing.T) {
	if got := must(OpenInbox(alice, must(os.ReadFile("testdata/v1/sealed-answer")))); string(got) != "match" {
		t.Errorf("got %q", got)
	}
}
