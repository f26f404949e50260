// Package access lets a service call one HTTPS origin with the owner's
// credential, without learning the credential.
package access

import (
	"bytes"
	"cmp"
	"encoding/base64"
	"errors"
	"slices"
	"strings"
	"unicode/utf8"

	"capsule.example/capsule/images/internal/https"
	"capsule.example/capsule/runtime/layer"
)

// Layer answers Request(method, path, body) with the origin's status and body.
var Layer = layer.New("access", layer.Proxy("Request", send))

const (
	maxReply = 1 << 20
	// maxControls keeps a reply's JSON, where each takes six bytes, within memory.
	maxControls = 32 << 10
	// minSecret is the fewest letters and digits that can be searched for.
	minSecret      = 4
	partialContent = 206
)

// account is the owner's data.
type account struct {
	Origin https.Server `json:"origin"`
	Bearer string       `json:"bearer" capsule:"optional,sensitive"`
	Basic  *struct {
		Username string `json:"username"`
		Password string `json:"password"`
	} `json:"basic" capsule:"optional,sensitive"`
	Header *struct {
		Name  string `json:"name"`
		Value string `json:"value"`
	} `json:"header" capsule:"optional,sensitive"`
	ContentType string `json:"content_type" capsule:"optional"`

	// credential is the header line to add.
	credential string
	echoes     echoes
}

// reservedHeaders decide where a request goes or ends, or what the reply holds.
var reservedHeaders = []string{
	"accept-encoding", "connection", "content-length", "content-type", "expect", "host", "range", "te", "transfer-encoding", "upgrade", "user-agent",
}

func (a *account) Validate() error {
	if err := a.Origin.Parse("origin"); err != nil {
		return err
	}
	if a.Origin.Path() != "/" {
		return errors.New("origin.url takes no path; limit the paths in the policy")
	}
	if a.ContentType = cmp.Or(a.ContentType, "application/json"); !https.Printable(a.ContentType) {
		return errors.New("content_type must be printable ASCII")
	}
	var secrets []string
	switch {
	case a.Bearer != "" && a.Basic == nil && a.Header == nil:
		token := strings.TrimSpace(a.Bearer)
		a.credential, secrets = "Authorization: Bearer "+token, []string{token}
	case a.Bearer == "" && a.Basic != nil && a.Header == nil:
		if strings.Contains(a.Basic.Username, ":") {
			return errors.New("basic.username cannot hold a colon")
		}
		secret := a.Basic.Password
		if len(fold(secret)) < minSecret {
			// Some APIs take their key as the name, with a dummy password.
			secret = a.Basic.Username
		}
		pair := base64.StdEncoding.EncodeToString([]byte(a.Basic.Username + ":" + a.Basic.Password))
		a.credential, secrets = "Authorization: Basic "+pair, []string{secret, pair}
	case a.Bearer == "" && a.Basic == nil && a.Header != nil:
		name, value := strings.ToLower(a.Header.Name), strings.TrimSpace(a.Header.Value)
		if name == "" || strings.Trim(name, "abcdefghijklmnopqrstuvwxyz0123456789-_") != "" || slices.Contains(reservedHeaders, name) {
			return errors.New("header.name must be letters, digits, - and _, and not a header that controls the request")
		}
		a.credential, secrets = a.Header.Name+": "+value, secretsOf(value)
	default:
		return errors.New("the data needs exactly one of bearer, basic and header")
	}
	if !https.Printable(a.credential) || len(fold(secrets[0])) < minSecret {
		return errors.New("the credential must be one line of printable ASCII, with at least 4 letters or digits")
	}
	a.echoes = echoesOf(secrets)
	return nil
}

// secretsOf returns a header's value, and each word of it that is long enough
// to be a token: an origin may echo "token abc" or "id=abc" as abc alone.
func secretsOf(value string) []string {
	const minToken = 12
	words := strings.FieldsFunc(value, func(r rune) bool { return strings.ContainsRune(` =;,:"`, r) })
	return append([]string{value}, slices.DeleteFunc(words, func(word string) bool { return len(fold(word)) < minToken })...)
}

type response struct {
	Status int    `json:"status"`
	Body   string `json:"body"`
	// Withheld says why Body is empty, if the origin's may not have been.
	Withheld string `json:"withheld,omitempty" capsule:"optional"`
}

func send(c *layer.Call, a *account, r request) (response, error) {
	header := []string{a.credential}
	if r.Body != "" {
		header = append(header, "Content-Type: "+a.ContentType)
	}
	reply, err := a.Origin.Do(c, https.Request{Method: r.Method, Target: r.Path, Header: header, Body: []byte(r.Body), MaxReply: maxReply})
	if errors.Is(err, https.ErrNoReply) {
		return response{}, layer.Unknown("the request was sent, but the origin gave %v", err)
	}
	if err != nil {
		return response{}, err
	}
	if why := a.reasonToWithhold(reply); why != "" {
		return response{Status: reply.Status, Withheld: why}, nil
	}
	return response{Status: reply.Status, Body: string(reply.Body)}, nil
}

// reasonToWithhold passes only whole bodies of plain text, since a part or an
// encoding of the credential cannot be found in any other.
func (a *account) reasonToWithhold(reply https.Reply) string {
	encoded := slices.ContainsFunc(reply.Header["Content-Encoding"], func(coding string) bool { return !strings.EqualFold(coding, "identity") })
	switch {
	case !reply.Framed: // Even an empty body may be one that the host cut off.
		return "the origin did not say where the body ends"
	case len(reply.Body) == 0:
		return ""
	case reply.Status == partialContent || reply.Header["Content-Range"] != nil:
		return "the body is only a part"
	case encoded || !utf8.Valid(reply.Body) || bytes.IndexByte(reply.Body, 0) >= 0:
		return "the body is not plain UTF-8 text"
	case countControls(reply.Body) > maxControls:
		return "the body has too many control characters"
	case a.echoes.mayBeIn(string(reply.Body)):
		return "the body may hold the credential"
	}
	return ""
}

func countControls(body []byte) (count int) {
	for _, b := range body {
		if b < ' ' && b != '\n' && b != '\r' && b != '\t' {
			count++
		}
	}
	return count
}
