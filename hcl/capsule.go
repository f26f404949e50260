package hcl

import (
	"cmp"
	"crypto/x509"
	"net"
	"net/url"
	"regexp"
	"strconv"
	"strings"
	"time"

	"github.com/hashicorp/hcl/v2"
	"github.com/hashicorp/hcl/v2/hclsyntax"
	"github.com/zclconf/go-cty/cty"

	"capsule.example/capsule/runtime/wire"
)

const (
	maxMemoryMiB    = 3072
	defaultMaxDelay = 5 * time.Second
)

// declared is a capsule with all that Compile needs of its block.
type declared struct {
	Capsule
	block *hclsyntax.Block
	scope scope

	image, owner, policy text
	// allowedHosts holds host, if there is no selector, and may_move_to.
	allowedHosts []text
	declaration  wire.Declaration
	// data is null if it is absent, and not wholly known after an error.
	data cty.Value
}

// expand reads a capsule block once, or once for each element of for_each.
func (l *loader) expand(block *hclsyntax.Block) {
	s := scope{loader: l}
	forEach := l.forEaches[block]
	if forEach == nil {
		s.readCapsule(block)
		return
	}
	elements, ok := s.elements(forEach)
	if len(l.capsules)+len(elements) > maxCapsules {
		l.refuse(tooManyCapsules, forEach.expr.Range())
		elements, ok = nil, false
	}
	l.unnamed = l.unnamed || !ok
	s.forEach = forEach
	for _, key := range sortedKeys(elements) {
		s.each = cty.ObjectVal(map[string]cty.Value{"key": cty.StringVal(key), "value": elements[key]})
		s.readCapsule(block)
	}
	l.instance = ""
}

func (s scope) elements(forEach *definition) (map[string]cty.Value, bool) {
	value, span := s.eval(forEach.expr), forEach.expr.Range()
	forEach.value = value
	switch kind := value.Type(); {
	case value.IsMarked():
		s.errorf(span, "Sensitive for_each", "Its keys become names, which are public. Use nonsensitive(keys(var.x)), and var.x[each.key] in data.")
		return nil, false
	case !value.IsKnown():
		return nil, false
	case value.IsNull():
	case kind.IsMapType() || kind.IsObjectType():
		return value.AsValueMap(), true
	case value.CanIterateElements():
		if !value.IsWhollyKnown() {
			return nil, false
		}
		elements := map[string]cty.Value{}
		for _, element := range value.AsValueSlice() {
			if element.Type() == cty.String && !element.IsMarked() && !element.IsNull() {
				elements[element.AsString()] = element
			}
		}
		if len(elements) == value.LengthInt() {
			return elements, true
		}
	}
	s.errorf(span, "Invalid for_each", "for_each takes a map, or a set or list of distinct strings that are not sensitive.")
	return nil, false
}

func (s scope) readCapsule(block *hclsyntax.Block) {
	body := block.Body
	c := &declared{block: block, scope: s}
	c.Dir, s.instance = s.dir, ""
	s.readName(c)
	if s.forEach != nil {
		s.instance, c.ForEach = c.Name, strings.Join(block.Labels, " ")
	}
	c.owner, c.image = s.filled(body, "owner"), s.filled(body, "image")
	c.Owner, c.Image = c.owner.value, c.image.value
	s.readHosts(c)
	s.unnamed = s.unnamed || c.Name == "" || c.Owner == "" || c.Host == "" && c.HostSelector == nil

	c.MemoryMiB = s.readMemory(body)
	target := s.filled(body, "target")
	if c.Target = cmp.Or(target.value, TargetNative); c.Target != TargetNative && c.Target != TargetNanos {
		s.errorf(target.expr.Range(), "Invalid target", "There is no target %s. %s", target.quoted(s), suggest(c.Target, []string{TargetNative, TargetNanos}))
		c.Target = TargetNative
	}
	for _, address := range s.texts(body, "egress") {
		if !isHostPort(address.value) {
			s.errorf(address.expr.Range(), "Invalid egress", `Each entry is HOST:PORT, such as "api.example.com:443", with no scheme, path or wildcard.`)
		}
		c.egress = append(c.egress, address.value)
	}
	for _, path := range s.texts(body, "host_statements") {
		c.HostStatements = append(c.HostStatements, s.path(path.value))
	}
	if path := s.filled(body, "from_export"); path.value != "" {
		c.FromExport = s.path(path.value)
	}
	c.policy, _ = s.text(body, "policy")
	c.data = s.readData(body)
	accept, _, ok := s.attribute(body, "accept_process", cty.Bool)
	c.declaration = wire.Declaration{Egress: c.egress, Expires: s.readExpiry(body), AcceptProcess: ok && accept.True()}
	for _, block := range s.distinct(body, "time_source") {
		c.declaration.TimeSource = s.readTimeSource(block.Body)
	}
	for _, block := range s.distinct(body, "crowd") {
		c.declaration.Crowd = s.readCrowd(block.Body)
	}
	s.capsules = append(s.capsules, c)
}

// filled reads a string that, if given, must not be empty.
func (s scope) filled(body *hclsyntax.Body, name string) text {
	t, ok := s.text(body, name)
	if ok && t.value == "" {
		s.errorf(t.expr.Range(), "Invalid "+name, "%s cannot be empty.", name)
	}
	return t
}

// unset reports whether an attribute is absent or null, as opposed to wrong.
func (s scope) unset(body *hclsyntax.Body, name string) bool {
	attribute := body.Attributes[name]
	return attribute == nil || s.eval(attribute.Expr).IsNull()
}

func (s scope) readName(c *declared) {
	name, span := c.block.Labels[0], c.block.LabelRanges[0]
	if !s.unset(c.block.Body, "name") {
		given, ok := s.text(c.block.Body, "name")
		if !ok {
			return
		}
		name, span = given.value, given.expr.Range()
	}
	if s.checkName(name, span) {
		c.Name = name
	}
}

func (l *loader) checkDistinctNames() {
	seen := map[[2]string]*declared{}
	for _, c := range l.capsules {
		id := [2]string{c.Owner, c.Name}
		switch first := seen[id]; {
		case first == nil || c.Name == "" || c.Owner == "":
			seen[id] = c
			continue
		case first.block == c.block:
			l.errorf(c.block.DefRange(), "Duplicate capsule", "for_each gives one owner several capsules named %q. Set name = each.key.", c.Name)
		default:
			l.errorf(c.block.DefRange(), "Duplicate capsule", "Its owner already has a capsule named %q, at %s.", c.Name, place(first.block.DefRange()))
		}
		l.unnamed = true
	}
}

func (s scope) readHosts(c *declared) {
	body := c.block.Body
	noHost, noSelector := s.unset(body, "host"), s.unset(body, "host_selector")
	switch {
	case noHost && noSelector:
		c.Host = defaultHost
		c.allowedHosts = []text{{defaultHost, &hclsyntax.LiteralValueExpr{Val: cty.StringVal(defaultHost), SrcRange: c.block.DefRange()}}}
	case noSelector:
		if host := s.filled(body, "host"); host.value != "" {
			c.Host, c.allowedHosts = host.value, []text{host}
		}
	case noHost:
		if labels, _, ok := s.attribute(body, "host_selector", cty.Map(cty.String)); ok {
			c.HostSelector = map[string]string{}
			for label, value := range labels.AsValueMap() {
				c.HostSelector[label] = value.AsString()
			}
		}
	default:
		s.errorf(body.Attributes["host_selector"].NameRange, "Both host and host_selector", "Name one host, or select among a fleet's, but not both.")
	}
	c.allowedHosts = append(c.allowedHosts, s.texts(body, "may_move_to")...)
}

var memoryForm = regexp.MustCompile(`^([0-9]{1,6}) ?(MiB|GiB)?$`)

func (s scope) readMemory(body *hclsyntax.Body) int {
	written, ok := s.text(body, "memory")
	if !ok {
		return defaultMemoryMiB
	}
	mebibytes := 0
	if parts := memoryForm.FindStringSubmatch(written.value); parts != nil {
		if mebibytes, _ = strconv.Atoi(parts[1]); parts[2] == "GiB" {
			mebibytes <<= 10
		}
	}
	if mebibytes < 1 || mebibytes > maxMemoryMiB {
		s.errorf(written.expr.Range(), "Invalid memory", `Write a whole number of MiB up to %d, as 64, "64MiB" or "1GiB".`, maxMemoryMiB)
	}
	return mebibytes
}

const dateRule = `Write a date such as "2030-12-31", or an RFC 3339 time such as "2030-12-31T18:00:00Z".`

// ParseTime reads RFC 3339 or a date in UTC, which as an end includes its day.
func ParseTime(written string, end bool) (time.Time, bool) {
	if day, err := time.Parse(time.DateOnly, written); err == nil {
		if end {
			day = day.AddDate(0, 0, 1)
		}
		return day, true
	}
	instant, err := time.Parse(time.RFC3339, written)
	return instant, err == nil
}

func (s scope) readExpiry(body *hclsyntax.Body) int64 {
	written, ok := s.text(body, "expires")
	if !ok {
		return 0
	}
	instant, ok := ParseTime(written.value, true)
	if !ok || instant.Unix() <= 0 {
		s.errorf(written.expr.Range(), "Invalid expires", dateRule)
	}
	return instant.Unix()
}

func (s scope) readTimeSource(body *hclsyntax.Body) *wire.TimeSource {
	source := &wire.TimeSource{MaxDelayMillis: defaultMaxDelay.Milliseconds()}
	if written, ok := s.text(body, "url"); ok {
		if u, err := url.Parse(written.value); err == nil && u.Scheme == "https" && u.User == nil && strings.TrimPrefix(u.RequestURI(), "/") == "" {
			source.Address = net.JoinHostPort(u.Hostname(), cmp.Or(u.Port(), "443"))
		}
		if !isHostPort(source.Address) {
			s.errorf(written.expr.Range(), "Invalid url", `Write "https://HOST" or "https://HOST:PORT", with no path.`)
		}
	}
	if ca, ok := s.text(body, "ca"); ok {
		source.CA = strings.TrimSpace(ca.value) + "\n"
		if !x509.NewCertPool().AppendCertsFromPEM([]byte(source.CA)) || strings.Contains(source.CA, "PRIVATE KEY") {
			s.errorf(ca.expr.Range(), "Invalid ca", `ca holds PEM certificates and no private key, as in ca = file("ca.pem").`)
		}
	}
	if written, ok := s.text(body, "max_delay"); ok {
		if delay, err := time.ParseDuration(written.value); err == nil && delay >= time.Millisecond {
			source.MaxDelayMillis = delay.Milliseconds()
		} else {
			s.errorf(written.expr.Range(), "Invalid max_delay", `Write a positive duration with its unit, such as "2s" or "500ms".`)
		}
	}
	return source
}

// readCrowd returns nil after an error.
func (s scope) readCrowd(body *hclsyntax.Body) *wire.Crowd {
	crowd := &wire.Crowd{}
	if attribute := body.Attributes["key"]; attribute != nil {
		switch key, _ := s.eval(attribute.Expr).Unmark(); {
		case !key.IsKnown():
		case key.IsNull() || key.Type() != cty.String:
			s.errorf(attribute.Expr.Range(), "Invalid key", "A crowd's key is a string.")
		default:
			// A key from a file and the same key from the environment are one crowd.
			crowd.Key = append([]byte{}, strings.TrimSpace(key.AsString())...)
		}
	}
	written, ok := s.text(body, "minimum")
	if !ok {
		return nil
	}
	minimum, err := strconv.ParseInt(written.value, 10, 32)
	if err != nil {
		s.errorf(written.expr.Range(), "Invalid minimum", "minimum is a whole number of members.")
	}
	if crowd.Minimum = int(minimum); err != nil || crowd.Key == nil {
		return nil
	}
	return crowd
}

// span returns the place of an attribute's name, or else of the block.
func (c *declared) span(attribute string) hcl.Range {
	if found := c.block.Body.Attributes[attribute]; found != nil {
		return found.NameRange
	}
	return c.block.DefRange()
}
