package proxy

import (
	"context"
	"fmt"
	"net/http"
	"net/url"
	"strconv"
	"strings"
	"time"

	"golang.org/x/sync/errgroup"

	"capsule.example/capsule/internal/records"
	"capsule.example/capsule/runtime/wire"
)

const (
	// maxDescribed bounds one document, since asking for a manifest wakes a capsule.
	maxDescribed    = 64
	describeAtOnce  = 4
	describeTimeout = time.Minute
)

// The parts of OpenAPI 3.1 that the document uses.
type (
	document struct {
		OpenAPI    string                          `json:"openapi"`
		Info       map[string]string               `json:"info"`
		Paths      map[string]map[string]operation `json:"paths"`
		Components components                      `json:"components"`
		Security   []map[string][]string           `json:"security,omitempty"`
		// Missing says, by capsule, why it is not described.
		Missing map[string]string `json:"x-capsule-missing,omitempty"`
	}
	components struct {
		Schemas         map[string]schema            `json:"schemas"`
		SecuritySchemes map[string]map[string]string `json:"securitySchemes,omitempty"`
	}
	operation struct {
		ID          string          `json:"operationId"`
		Summary     string          `json:"summary"`
		Tags        []string        `json:"tags"`
		Parameters  []parameter     `json:"parameters"`
		RequestBody body            `json:"requestBody"`
		Responses   map[string]body `json:"responses"`
		Kind        wire.Kind       `json:"x-capsule-kind"`
	}
	parameter struct {
		Name        string `json:"name"`
		In          string `json:"in"`
		Description string `json:"description"`
		Schema      schema `json:"schema"`
	}
	body struct {
		Description string                       `json:"description"`
		Required    bool                         `json:"required,omitempty"`
		Content     map[string]map[string]schema `json:"content"`
	}
	schema struct {
		Ref        string            `json:"$ref,omitempty"`
		Type       string            `json:"type,omitempty"`
		OneOf      []schema          `json:"oneOf,omitempty"`
		Format     string            `json:"format,omitempty"`
		Encoding   string            `json:"contentEncoding,omitempty"`
		Pattern    string            `json:"pattern,omitempty"`
		MaxLength  int               `json:"maxLength,omitempty"`
		Items      *schema           `json:"items,omitempty"`
		Properties map[string]schema `json:"properties,omitempty"`
		Required   []string          `json:"required,omitempty"`
		Additional *bool             `json:"additionalProperties,omitempty"`
	}
)

// describe answers with the document of the capsules in ?capsule=, or of all.
func (s *server) describe(w http.ResponseWriter, r *http.Request) *problem {
	chosen, err := s.choose(r.URL.Query()["capsule"])
	if err != nil {
		return problemOf(err)
	}
	ctx, cancel := context.WithTimeout(r.Context(), describeTimeout)
	defer cancel()
	manifests, failures := make([]wire.Manifest, len(chosen)), make([]error, len(chosen))
	var group errgroup.Group
	group.SetLimit(describeAtOnce)
	for i, record := range chosen {
		group.Go(func() error {
			session, err := s.conn(record).Session(ctx)
			if failures[i] = err; err == nil {
				manifests[i] = session.Manifest()
			}
			return nil
		})
	}
	_ = group.Wait()
	doc := newDocument(s.Token != "")
	for i, record := range chosen {
		name := record.String()
		if failures[i] != nil {
			doc.Missing[name] = failures[i].Error()
			continue
		}
		if _, err := s.Records.Find(record.Name); err == nil {
			name = record.Name
		}
		doc.add(name, manifests[i])
	}
	writeJSON(w, http.StatusOK, jsonType, doc)
	return nil
}

func (s *server) choose(names []string) (chosen []records.Record, err error) {
	if len(names) == 0 {
		chosen, err = s.Records.List()
	}
	for _, name := range names {
		record, err := s.Records.Find(name)
		if err != nil {
			return nil, err
		}
		chosen = append(chosen, record)
	}
	if len(chosen) > maxDescribed {
		return nil, wire.Errorf(wire.Invalid, "one document describes at most %d capsules, not %d", maxDescribed, len(chosen)).WithHint("choose with ?capsule=OWNER/NAME")
	}
	return chosen, err
}

func newDocument(needsToken bool) *document {
	text := schema{Type: "string"}
	doc := &document{
		OpenAPI: "3.1.0",
		Info:    map[string]string{"title": "capsule proxy", "version": "1"},
		Paths:   map[string]map[string]operation{},
		Missing: map[string]string{},
		Components: components{Schemas: map[string]schema{"Problem": {
			Type: "object",
			Properties: map[string]schema{
				"type": text, "title": text, "status": {Type: "integer"}, "detail": text, "code": text, "hint": text, "id": text, "mark": text,
			},
			Required: []string{"type", "title", "status", "detail", "code"},
		}}},
	}
	if needsToken {
		doc.Components.SecuritySchemes = map[string]map[string]string{"token": {"type": "http", "scheme": "bearer"}}
		doc.Security = []map[string][]string{{"token": {}}}
	}
	return doc
}

func (d *document) add(name string, manifest wire.Manifest) {
	for _, method := range manifest.Methods {
		args := objectSchema(method.Params, true)
		args.Additional = new(false)
		d.Paths[callPrefix+name+"/"+url.PathEscape(method.Name)] = map[string]operation{"post": {
			ID:      strings.ReplaceAll(name, "/", "~") + "." + method.Name,
			Summary: fmt.Sprintf("%s of %s (%s)", method.Name, name, manifest.Layer),
			Tags:    []string{name},
			Kind:    method.Kind,
			Parameters: []parameter{
				{idHeader, "header", "A repeat with the same key gives the first answer.", schema{Type: "string", MaxLength: wire.MaxCallID}},
				{repeatHeader, "header", "On a repeat: a mark from before the first try, or true. The call then never runs twice.", schema{Type: "string"}},
				{statementHeader, "header", "Signed statements in base64, with commas between.", schema{Type: "string"}},
			},
			RequestBody: body{"The arguments.", true, content(jsonType, args)},
			Responses: map[string]body{
				strconv.Itoa(http.StatusOK):             {Description: "The result.", Content: content(jsonType, objectSchema(method.Result, false))},
				strconv.Itoa(http.StatusForbidden):      failure("The owner's policy denies the call."),
				strconv.Itoa(http.StatusGatewayTimeout): failure("The outcome is unknown. Repeat the call only with the problem's id as its Idempotency-Key, and its mark as Capsule-Repeat."),
				"default":                               failure("The call failed."),
			},
		}}
	}
}

func failure(description string) body {
	return body{Description: description, Content: content("application/problem+json", schema{Ref: "#/components/schemas/Problem"})}
}

func content(mediaType string, of schema) map[string]map[string]schema {
	return map[string]map[string]schema{mediaType: {"schema": of}}
}

func objectSchema(params []wire.Param, arguments bool) schema {
	object := schema{Type: "object", Properties: map[string]schema{}}
	for _, param := range params {
		var property schema
		switch param.Type {
		case wire.TypeString, wire.TypeNumber, wire.TypeInteger, wire.TypeBoolean, wire.TypeObject:
			property.Type = string(param.Type)
		case wire.TypeBytes:
			property = schema{Type: "string", Encoding: "base64"}
		case wire.TypeList:
			property = schema{Type: "array", Items: &schema{}}
		}
		if arguments && param.Type == wire.TypeNumber {
			// A string lets a language with only floats send an exact amount.
			property = schema{OneOf: []schema{property, {Type: "string", Pattern: `^-?[0-9]+(\.[0-9]+)?$`}}}
		}
		if param.Sensitive && param.Type == wire.TypeString {
			property.Format = "password"
		}
		if object.Properties[param.Name] = property; !param.Optional {
			object.Required = append(object.Required, param.Name)
		}
	}
	return object
}
