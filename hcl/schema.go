package hcl

import (
	"maps"
	"slices"

	"github.com/hashicorp/hcl/v2"
	"github.com/hashicorp/hcl/v2/hclsyntax"
)

// blockKind describes a kind of block. Snippets show only public attributes.
type blockKind struct {
	labelled bool
	public   []string
	private  []string
	required []string
	blocks   []string
}

const topLevel = ""

var blockKinds = map[string]blockKind{
	topLevel: {blocks: []string{"capsule", "host", "locals", "principal", "variable"}},
	"locals": {},
	"variable": {
		labelled: true, public: []string{"type", "description", "sensitive"}, private: []string{"default"},
		blocks: []string{"validation"},
	},
	"validation": {private: []string{"condition", "error_message"}, required: []string{"condition", "error_message"}},
	// A key is private in case a private key was pasted by mistake.
	"principal": {labelled: true, private: []string{"key"}, required: []string{"key"}},
	"host":      {labelled: true, public: []string{"address"}, private: []string{"key"}},
	"capsule": {
		labelled: true,
		public: []string{
			"image", "owner", "name", "host", "host_selector", "may_move_to", "memory", "target", "egress",
			"policy", "expires", "accept_process", "host_statements", "from_export",
		},
		private: []string{"data", "for_each"}, required: []string{"image", "owner"},
		blocks: []string{"allow", "crowd", "time_source"},
	},
	"allow":       {labelled: true, public: []string{"to", "when"}, required: []string{"to"}, blocks: []string{"budget"}},
	"budget":      {labelled: true, public: []string{"limit", "spend", "per"}, required: []string{"limit", "spend"}},
	"time_source": {public: []string{"url", "ca", "max_delay"}, required: []string{"url", "ca"}},
	"crowd":       {public: []string{"minimum"}, private: []string{"key"}, required: []string{"key", "minimum"}},
}

func isPublicAnywhere(attribute string) bool {
	for _, kind := range blockKinds {
		if slices.Contains(kind.public, attribute) {
			return true
		}
	}
	return false
}

// checkBody reports what a body lacks or should not have, at every depth.
func (r *report) checkBody(body *hclsyntax.Body, kindName string) {
	if kindName == "locals" {
		_, diags := body.JustAttributes()
		r.add(diags)
		return
	}
	kind := blockKinds[kindName]
	var schema hcl.BodySchema
	for _, name := range slices.Concat(kind.public, kind.private) {
		schema.Attributes = append(schema.Attributes, hcl.AttributeSchema{Name: name, Required: slices.Contains(kind.required, name)})
	}
	for _, name := range kind.blocks {
		header := hcl.BlockHeaderSchema{Type: name}
		if blockKinds[name].labelled {
			header.LabelNames = []string{"name"}
		}
		schema.Blocks = append(schema.Blocks, header)
	}
	_, diags := body.Content(&schema)
	r.add(diags)
	for _, name := range kind.blocks {
		for _, block := range blocksOf(body, name) {
			r.checkBody(block.Body, name)
		}
	}
}

// blocksOf returns the blocks of a kind that have the right number of labels.
func blocksOf(body *hclsyntax.Body, kind string) []*hclsyntax.Block {
	labels := 0
	if blockKinds[kind].labelled {
		labels = 1
	}
	var found []*hclsyntax.Block
	for _, block := range body.Blocks {
		if block.Type == kind && len(block.Labels) == labels {
			found = append(found, block)
		}
	}
	return found
}

func sortedKeys[V any](m map[string]V) []string { return slices.Sorted(maps.Keys(m)) }

func isRequiredAnywhere(attribute string) bool {
	for _, kind := range blockKinds {
		if slices.Contains(kind.required, attribute) {
			return true
		}
	}
	return false
}
