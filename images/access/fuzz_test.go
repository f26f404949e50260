package access

import (
	"encoding/json"
	"net/url"
	"path"
	"strings"
	"testing"
	"unicode/utf8"
)

// FuzzNormalise checks that not even the laxest server resolves an accepted
// path to another place than the policy saw.
func FuzzNormalise(f *testing.F) {
	for _, seed := range []string{"/", "/a/b/?c=/../d", "/%61/é", "/a/%2e%2e/b", "/a b/.well-known/x..y"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, target string) {
		judged, err := normalise(target)
		if err != nil {
			return
		}
		if again, err := normalise(judged); len(judged) <= maxPath && (err != nil || again != judged) {
			t.Errorf("%q became %q, and then %q, %v", target, judged, again, err)
		}
		sent, err := url.ParseRequestURI(judged)
		if err != nil || strings.ContainsAny(judged, " \r\n#") {
			t.Fatalf("%q is no request target: %v", judged, err)
		}
		lax, _ := url.PathUnescape(sent.Path)
		lax = path.Clean(strings.NewReplacer(`\`, "/", ";", "/").Replace(lax))
		if strings.TrimSuffix(lax, "/") != strings.TrimSuffix(sent.Path, "/") {
			t.Errorf("%q may be read as %q", judged, lax)
		}
	})
}

func FuzzEchoes(f *testing.F) {
	f.Add("päss wörd😀", `{"a": "\ud83d\ude00%`, "&amp;")
	f.Fuzz(func(t *testing.T, secret, before, after string) {
		if !utf8.ValidString(secret) {
			return
		}
		e := echoesOf([]string{secret})
		quoted, _ := json.Marshal(secret)
		for _, echo := range []string{secret, url.PathEscape(secret), string(quoted)} {
			if !strings.ContainsAny(secret, `%\&`) && !e.mayBeIn(before+` "`+echo+`" `+after) {
				t.Errorf("%q was not found in %q", secret, echo)
			}
		}
	})
}
