package access

import (
	"errors"
	"net/url"
	"slices"
	"strings"
	"unicode"
	"unicode/utf8"

	"capsule.example/capsule/images/internal/https"
)

const maxPath = 4096

// methods leaves out TRACE, which echoes the credential, and CONNECT.
var methods = []string{"GET", "HEAD", "POST", "PUT", "PATCH", "DELETE", "OPTIONS"}

// ambiguous holds what some server takes for syntax even after decoding, then
// the characters that Unicode normalisation turns into . / \ % or ;.
const ambiguous = `\;%?#` + "\u2024\u2025\u2026\ufe30\ufe52\uff0e\uff0f\ufe68\uff3c\ufe6a\uff05\u037e\ufe14\ufe54\uff1b"

type request struct {
	Method string `json:"method"`
	Path   string `json:"path"`
	Body   string `json:"body" capsule:"optional,sensitive"`
}

// Validate runs before the policy, which so judges the very bytes that are sent.
func (r *request) Validate() (err error) {
	if r.Method = strings.ToUpper(r.Method); !slices.Contains(methods, r.Method) {
		return errors.New("the method must be one of " + strings.Join(methods, ", "))
	}
	// A server that expects no body would read it as a second request.
	if r.Body != "" && slices.Contains([]string{"GET", "HEAD", "OPTIONS"}, r.Method) {
		return errors.New(r.Method + " takes no body")
	}
	r.Path, err = normalise(r.Path)
	return err
}

// normalise gives each path one spelling, and refuses any that a server could
// resolve to somewhere outside its prefixes. The query is left as it is.
func normalise(target string) (string, error) {
	if !strings.HasPrefix(target, "/") || len(target) > maxPath {
		return "", errors.New("the path must start with / and take at most 4096 bytes")
	}
	path, query, hasQuery := strings.Cut(target, "?")
	if !https.Printable(query) || strings.ContainsAny(query, " #") {
		return "", errors.New("the path's query must be printable ASCII; percent-encode spaces, # and all else")
	}
	segments := strings.Split(path, "/")[1:]
	for i, encoded := range segments {
		segment, err := url.PathUnescape(encoded)
		switch {
		case err != nil || !utf8.ValidString(segment) || strings.ContainsFunc(segment, unicode.IsControl):
			return "", errors.New("the path must decode to UTF-8 with no control characters")
		case strings.ContainsAny(segment, "/"+ambiguous):
			return "", errors.New(`the path cannot hold \, ; or #, nor an encoded /, ? or %, nor a look-alike of them`)
		case segment == "" && i == len(segments)-1:
		case strings.TrimFunc(segment, func(r rune) bool { return r == '.' || unicode.IsSpace(r) }) == "":
			return "", errors.New("the path cannot hold // or a segment of only dots and spaces")
		}
		segments[i] = segment
	}
	path = (&url.URL{Path: "/" + strings.Join(segments, "/")}).EscapedPath()
	if hasQuery {
		path += "?" + query
	}
	return path, nil
}
