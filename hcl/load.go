package hcl

import "errors"

type loader struct{}

var errUnwritten = errors.New("hcl: not implemented")

func printable(s string) string { return s }

// Load reads a file, or the *.hcl files of a folder.
func Load(path string, options Options) (*Config, error) { return nil, errUnwritten }

// Compile checks every capsule against its image.
func (c *Config) Compile(resolver Resolver) ([]Compiled, error) { return nil, errUnwritten }

// Files lists the declaration files that path names.
func Files(path string) ([]string, error) { return nil, errUnwritten }

// Format returns source in the canonical layout.
func Format(filename string, source []byte) ([]byte, error) { return nil, errUnwritten }

// Starter returns a first declaration.
func Starter() []byte { return nil }
