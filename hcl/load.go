package hcl

import (
	"fmt"
	"io"
	"net"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	"github.com/hashicorp/hcl/v2"
	"github.com/hashicorp/hcl/v2/hclsyntax"
	"github.com/zclconf/go-cty/cty/function"

	"capsule.example/capsule/internal/keyring"
	"capsule.example/capsule/internal/textfile"
	"capsule.example/capsule/runtime/wire"
)

// maxFileSize bounds a declaration, a var file and what file() reads.
const maxFileSize = 8 << 20

type loader struct {
	*report
	options   Options
	dir       string
	functions map[string]function.Function
	meter     meter

	variables map[string]*definition
	locals    map[string]*definition
	forEaches map[*hclsyntax.Block]*definition
	// chain lists the locals being evaluated, outermost first.
	chain []string
	// lostValues says that a var file could not be read.
	lostValues bool
	// unnamed says that some capsule's name, owner or host is not known.
	unnamed bool

	principals, hosts map[string]*party
	capsules          []*declared
}

// party is a principal block or a host block.
type party struct {
	block *hclsyntax.Block
	key   wire.Key
	// broken says that the key is given but invalid.
	broken bool
}

// Files lists the declarations at path: itself, or the *.hcl files of that
// folder whose names start with no dot.
func Files(path string) ([]string, error) {
	info, err := os.Stat(path)
	if err == nil && !info.IsDir() {
		return []string{path}, nil
	}
	entries, err := os.ReadDir(path)
	if err != nil {
		return nil, Diagnostics{{File: path, Summary: "Unreadable declarations", Detail: "It cannot be read: " + printable(causeOf(err)) + "."}}
	}
	var files []string
	for _, entry := range entries {
		if name := entry.Name(); !entry.IsDir() && strings.HasSuffix(name, ".hcl") && !strings.HasPrefix(name, ".") {
			files = append(files, filepath.Join(path, name))
		}
	}
	if len(files) == 0 {
		return nil, Diagnostics{{File: path, Summary: "No declarations", Detail: "The folder has no *.hcl file. `capsule init DIR` writes one."}}
	}
	return files, nil
}

// Load reads a file, or the *.hcl files of a folder.
//
// If the files parse but have other problems, Load returns an incomplete Config
// beside the error. Its Compile fails with those problems and any that it adds.
func Load(path string, options Options) (*Config, error) {
	paths, err := Files(path)
	if err != nil {
		return nil, err
	}
	l := newLoader(filepath.Dir(paths[0]), options)
	var files []*source
	for _, path := range paths {
		if text, ok := l.read(path); ok {
			files = append(files, l.parse(path, text))
		} else {
			files = append(files, &source{})
		}
	}
	return l.load(files)
}

func newLoader(dir string, options Options) *loader {
	if options.lookupEnv == nil {
		options.lookupEnv = os.LookupEnv
	}
	l := &loader{
		report: newReport(), options: options, dir: dir,
		variables: map[string]*definition{}, locals: map[string]*definition{}, forEaches: map[*hclsyntax.Block]*definition{},
		principals: map[string]*party{}, hosts: map[string]*party{},
	}
	l.functions = l.newFunctions()
	return l
}

func (l *loader) load(files []*source) (*Config, error) {
	if slices.ContainsFunc(files, func(file *source) bool { return file.body == nil }) {
		for _, file := range files {
			file.exposePlainLines()
		}
		return nil, l.err()
	}
	all := &hclsyntax.Body{}
	for _, file := range files {
		l.checkBody(file.body, topLevel)
		all.Blocks = append(all.Blocks, file.body.Blocks...)
	}
	if len(all.Blocks) == 0 && l.count == 0 && !l.options.NamesOnly {
		l.errorf(hcl.Range{Filename: files[0].name}, "No declarations", "There is no block in it. `capsule init DIR` writes a first one.")
	}
	variables := l.declare(all)
	l.gatherValues(variables)
	l.classify(files)
	beforeValues := l.count

	for _, name := range sortedKeys(variables) {
		l.settle(variables[name])
	}
	for _, name := range sortedKeys(l.locals) {
		l.local(name, hcl.Range{})
	}
	for _, name := range sortedKeys(variables) {
		l.validate(variables[name])
	}
	config := &Config{Dir: l.dir, loader: l}
	l.readParties(all, config)
	for _, block := range l.distinct(all, "capsule") {
		l.expand(block)
	}
	l.checkDistinctNames()
	for _, c := range l.capsules {
		config.Capsules = append(config.Capsules, c.Capsule)
	}
	if l.options.NamesOnly && beforeValues == 0 && !l.unnamed {
		return config, nil
	}
	return config, l.err()
}

// declare notes every definition, before any is evaluated.
func (l *loader) declare(all *hclsyntax.Body) map[string]*variable {
	variables := map[string]*variable{}
	for _, block := range l.distinct(all, "variable") {
		variables[block.Labels[0]] = l.declareVariable(block)
	}
	for _, block := range blocksOf(all, "locals") {
		for name, attribute := range block.Body.Attributes {
			if first := l.locals[name]; first != nil {
				l.errorf(attribute.NameRange, "Duplicate local", "%q is already set at %s.", name, place(first.expr.Range()))
				continue
			}
			l.locals[name] = &definition{expr: attribute.Expr}
		}
	}
	for _, block := range all.Blocks {
		if attribute := block.Body.Attributes["for_each"]; attribute != nil {
			l.forEaches[block] = &definition{expr: attribute.Expr}
		}
	}
	return variables
}

// distinct returns the blocks of a kind, reporting those that repeat a label.
// Capsules are told apart by owner and name instead.
func (l *loader) distinct(body *hclsyntax.Body, kind string) []*hclsyntax.Block {
	seen := map[string]*hclsyntax.Block{}
	return slices.DeleteFunc(blocksOf(body, kind), func(block *hclsyntax.Block) bool {
		label := strings.Join(block.Labels, "")
		if first := seen[label]; first != nil && kind != "capsule" {
			l.errorf(block.DefRange(), "Duplicate "+kind+" block", "There is already one at %s.", place(first.DefRange()))
			return true
		}
		seen[label] = block
		return false
	})
}

func place(span hcl.Range) string { return fmt.Sprintf("%s:%d", span.Filename, span.Start.Line) }

func (l *loader) readParties(all *hclsyntax.Body, config *Config) {
	s := scope{loader: l}
	for _, block := range l.distinct(all, "principal") {
		p := s.readParty(block)
		l.principals[block.Labels[0]] = p
		config.Principals = append(config.Principals, Principal{Name: block.Labels[0], Key: p.key})
	}
	for _, block := range l.distinct(all, "host") {
		p := s.readParty(block)
		l.hosts[block.Labels[0]] = p
		address, ok := s.text(block.Body, "address")
		if ok && !strings.Contains(address.value, "://") && !isHostPort(address.value) {
			s.errorf(address.expr.Range(), "Invalid address", "%s is not HOST:PORT.", address.quoted(s))
		}
		config.Hosts = append(config.Hosts, Host{Name: block.Labels[0], Address: address.value, Key: p.key})
	}
}

func (s scope) readParty(block *hclsyntax.Block) *party {
	s.checkName(block.Labels[0], block.LabelRanges[0])
	p := &party{block: block, broken: block.Type == "principal" || block.Body.Attributes["key"] != nil}
	if text, ok := s.text(block.Body, "key"); ok {
		key, err := keyring.ParsePublic(text.value)
		if err != nil {
			s.errorf(text.expr.Range(), "Invalid key", "%s", explain(err))
		}
		p.key, p.broken = key, err != nil
	}
	return p
}

func isHostPort(address string) bool {
	host, port, err := net.SplitHostPort(address)
	number, _ := strconv.ParseUint(port, 10, 32)
	return err == nil && number > 0 && number < 1<<16 && strconv.FormatUint(number, 10) == port &&
		(validHostName.MatchString(host) || net.ParseIP(host) != nil)
}

func (l *loader) read(path string) ([]byte, bool) {
	text, err := readText(path)
	if err != nil {
		l.errorf(hcl.Range{Filename: path}, "Unreadable file", "%s", sentence(causeOf(err)))
	}
	return text, err == nil
}

func readText(path string) ([]byte, error) {
	raw, err := readBytes(path)
	if err != nil {
		return nil, err
	}
	return textfile.Decode("the file", raw)
}

func readBytes(path string) ([]byte, error) {
	file, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer file.Close()
	raw, err := io.ReadAll(io.LimitReader(file, maxFileSize+1))
	if len(raw) > maxFileSize {
		return nil, fmt.Errorf("it is over the limit of %d MiB", maxFileSize>>20)
	}
	return raw, err
}
