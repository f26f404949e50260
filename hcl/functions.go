package hcl

import (
	"encoding/base64"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"unicode/utf8"

	"github.com/hashicorp/hcl/v2"
	"github.com/hashicorp/hcl/v2/ext/tryfunc"
	"github.com/zclconf/go-cty/cty"
	"github.com/zclconf/go-cty/cty/function"
	"github.com/zclconf/go-cty/cty/function/stdlib"

	"capsule.example/capsule/runtime/wire"
)

// sensitive marks the values of sensitive variables, and all made from them.
type sensitive struct{}

// inputError is a failure to read the environment or a file.
type inputError struct {
	summary, noun, name, cause string
	// plausible says that name looks like a name, and not like a secret.
	plausible bool
}

func (e *inputError) Error() string { return e.noun + " " + e.cause }

var (
	environmentName = regexp.MustCompile(`^[A-Za-z_][\w.-]{0,99}$`)
	plausiblePath   = regexp.MustCompile(`^[^\n]{0,200}[^\n0-9 -][^\n]{0,100}$`)
)

// newFunctions returns the functions of declarations, under Terraform's names.
func (l *loader) newFunctions() map[string]function.Function {
	return map[string]function.Function{
		"env":        l.envFunction(),
		"file":       l.fileFunction(readText, func(text []byte) string { return string(text) }),
		"filebase64": l.fileFunction(readBytes, base64.StdEncoding.EncodeToString),
		"fileexists": stringFunction(1, cty.Bool, func(args []string) (cty.Value, error) {
			info, err := os.Stat(l.path(args[0]))
			return cty.BoolVal(err == nil && info.Mode().IsRegular()), nil
		}),
		"base64encode": stringFunction(1, cty.String, func(args []string) (cty.Value, error) {
			return cty.StringVal(base64.StdEncoding.EncodeToString([]byte(args[0]))), nil
		}),
		"base64decode": stringFunction(1, cty.String, base64Decode),
		"startswith":   predicate(strings.HasPrefix), "endswith": predicate(strings.HasSuffix), "strcontains": predicate(strings.Contains),
		"sensitive":    markFunction(func(v cty.Value) cty.Value { return v.Mark(sensitive{}) }),
		"nonsensitive": markFunction(func(v cty.Value) cty.Value { v, _ = v.UnmarkDeep(); return v }),
		"length":       lengthFunction, "replace": replaceFunction, "try": tryfunc.TryFunc, "can": tryfunc.CanFunc,
		"alltrue": quantifier(false), "anytrue": quantifier(true),

		"tobool": stdlib.MakeToFunc(cty.Bool), "tonumber": stdlib.MakeToFunc(cty.Number), "tostring": stdlib.MakeToFunc(cty.String),
		"tolist": stdlib.MakeToFunc(cty.List(cty.DynamicPseudoType)), "tomap": stdlib.MakeToFunc(cty.Map(cty.DynamicPseudoType)),
		"toset": stdlib.MakeToFunc(cty.Set(cty.DynamicPseudoType)),

		"abs": stdlib.AbsoluteFunc, "ceil": stdlib.CeilFunc, "floor": stdlib.FloorFunc, "max": stdlib.MaxFunc,
		"min": stdlib.MinFunc, "parseint": stdlib.ParseIntFunc, "signum": stdlib.SignumFunc,

		"chomp": stdlib.ChompFunc, "format": stdlib.FormatFunc, "formatlist": stdlib.FormatListFunc, "indent": stdlib.IndentFunc,
		"join": stdlib.JoinFunc, "lower": stdlib.LowerFunc, "regex": stdlib.RegexFunc, "regexall": stdlib.RegexAllFunc,
		"split": stdlib.SplitFunc, "strrev": stdlib.ReverseFunc, "substr": stdlib.SubstrFunc, "title": stdlib.TitleFunc,
		"trim": stdlib.TrimFunc, "trimprefix": stdlib.TrimPrefixFunc, "trimspace": stdlib.TrimSpaceFunc,
		"trimsuffix": stdlib.TrimSuffixFunc, "upper": stdlib.UpperFunc,

		"chunklist": stdlib.ChunklistFunc, "coalesce": coalesceFunction, "coalescelist": stdlib.CoalesceListFunc,
		"compact": stdlib.CompactFunc, "concat": stdlib.ConcatFunc, "contains": containsFunction, "distinct": distinctFunction,
		"element": stdlib.ElementFunc, "flatten": stdlib.FlattenFunc, "keys": stdlib.KeysFunc, "lookup": lookupFunction,
		"merge": stdlib.MergeFunc, "range": stdlib.RangeFunc, "reverse": stdlib.ReverseListFunc,
		"setintersection": stdlib.SetIntersectionFunc, "setproduct": stdlib.SetProductFunc, "setsubtract": stdlib.SetSubtractFunc,
		"setunion": stdlib.SetUnionFunc, "slice": stdlib.SliceFunc, "sort": stdlib.SortFunc, "values": stdlib.ValuesFunc,
		"zipmap": stdlib.ZipmapFunc,

		"csvdecode": stdlib.CSVDecodeFunc, "jsondecode": stdlib.JSONDecodeFunc, "jsonencode": stdlib.JSONEncodeFunc,
		"formatdate": stdlib.FormatDateFunc, "timeadd": stdlib.TimeAddFunc,
	}
}

func (l *loader) envFunction() function.Function {
	return function.New(&function.Spec{
		Params:   []function.Parameter{{Name: "name", Type: cty.String}},
		VarParam: &function.Parameter{Name: "default", Type: cty.String, AllowNull: true},
		Type:     function.StaticReturnType(cty.String),
		Impl: func(args []cty.Value, _ cty.Type) (cty.Value, error) {
			name := args[0].AsString()
			value, set := l.options.lookupEnv(name)
			failure := &inputError{noun: "The environment variable", name: name, plausible: environmentName.MatchString(name)}
			switch {
			case len(args) > 2:
				return cty.NilVal, errors.New("env takes a name and at most one default")
			case set && utf8.ValidString(value):
				return cty.StringVal(value), nil
			case set:
				failure.summary, failure.cause = "Invalid environment variable", "is not UTF-8."
			case len(args) == 2:
				return args[1], nil
			default:
				failure.summary, failure.cause = "Unset environment variable", "is not set. Export it, or give env() a default as its second argument."
			}
			return cty.NilVal, failure
		},
	})
}

// path resolves a path written in a declaration.
func (l *loader) path(written string) string {
	if written = filepath.FromSlash(written); filepath.IsAbs(written) {
		return written
	}
	return filepath.Join(l.dir, written)
}

func (l *loader) fileFunction(read func(string) ([]byte, error), encode func([]byte) string) function.Function {
	return stringFunction(1, cty.String, func(args []string) (cty.Value, error) {
		path := l.path(args[0])
		info, err := os.Stat(path)
		var content []byte
		if err == nil && !info.Mode().IsRegular() {
			err = errors.New("it is not a regular file")
		} else if err == nil {
			content, err = read(path)
		}
		if err != nil {
			return cty.NilVal, &inputError{
				summary: "Unreadable file", noun: "The file", name: path, plausible: plausiblePath.MatchString(args[0]),
				cause: "cannot be read: " + causeOf(err) + ". A relative path starts at the declaring file's folder.",
			}
		}
		return cty.StringVal(encode(content)), nil
	})
}

// causeOf says why a file could not be read, without naming it.
func causeOf(err error) string {
	if pathError, ok := errors.AsType[*fs.PathError](err); ok {
		return pathError.Err.Error()
	}
	if report := wire.AsError(err); report.Hint != "" {
		return report.Message + "; " + report.Hint
	}
	return err.Error()
}

func stringFunction(arity int, result cty.Type, impl func([]string) (cty.Value, error)) function.Function {
	params := make([]function.Parameter, arity)
	for i := range params {
		params[i] = function.Parameter{Name: "text", Type: cty.String}
	}
	return function.New(&function.Spec{
		Params: params, Type: function.StaticReturnType(result),
		Impl: func(args []cty.Value, _ cty.Type) (cty.Value, error) {
			texts := make([]string, arity)
			for i, arg := range args {
				texts[i] = arg.AsString()
			}
			return impl(texts)
		},
	})
}

func predicate(test func(text, part string) bool) function.Function {
	return stringFunction(2, cty.Bool, func(args []string) (cty.Value, error) { return cty.BoolVal(test(args[0], args[1])), nil })
}

func base64Decode(args []string) (cty.Value, error) {
	raw, err := base64.StdEncoding.DecodeString(args[0])
	if err != nil || !utf8.Valid(raw) {
		return cty.NilVal, errors.New("the argument is not base64 of UTF-8 text")
	}
	return cty.StringVal(string(raw)), nil
}

func markFunction(change func(cty.Value) cty.Value) function.Function {
	return function.New(&function.Spec{
		Params: []function.Parameter{{Name: "value", Type: cty.DynamicPseudoType, AllowMarked: true, AllowNull: true, AllowUnknown: true, AllowDynamicType: true}},
		Type:   func(args []cty.Value) (cty.Type, error) { return args[0].Type(), nil },
		Impl:   func(args []cty.Value, _ cty.Type) (cty.Value, error) { return change(args[0]), nil },
	})
}

// quantifier returns a function that gives decisive if any element is decisive.
func quantifier(decisive bool) function.Function {
	return function.New(&function.Spec{
		Params: []function.Parameter{{Name: "list", Type: cty.List(cty.Bool)}},
		Type:   function.StaticReturnType(cty.Bool),
		Impl: func(args []cty.Value, _ cty.Type) (cty.Value, error) {
			if !args[0].IsWhollyKnown() {
				return cty.UnknownVal(cty.Bool), nil
			}
			for _, element := range args[0].AsValueSlice() {
				if element.RawEquals(cty.True) == decisive {
					return cty.BoolVal(decisive), nil
				}
			}
			return cty.BoolVal(!decisive), nil
		},
	})
}

// lengthFunction also takes strings and objects, as Terraform's does.
var lengthFunction = function.New(&function.Spec{
	Params: []function.Parameter{{Name: "value", Type: cty.DynamicPseudoType}},
	Type:   function.StaticReturnType(cty.Number),
	Impl: func(args []cty.Value, _ cty.Type) (cty.Value, error) {
		switch value := args[0]; {
		case value.Type() == cty.String:
			return stdlib.Strlen(value)
		case value.Type().IsObjectType():
			return cty.NumberIntVal(int64(value.LengthInt())), nil
		}
		return stdlib.Length(args[0])
	},
})

// replaceFunction reads /pattern/ as a regular expression, as Terraform's does.
var replaceFunction = stringFunction(3, cty.String, func(args []string) (cty.Value, error) {
	text, old, replacement := args[0], args[1], args[2]
	if pattern, ok := asPattern(old); ok {
		return stdlib.RegexReplace(cty.StringVal(text), cty.StringVal(pattern), cty.StringVal(replacement))
	}
	return cty.StringVal(strings.ReplaceAll(text, old, replacement)), nil
})

func asPattern(written string) (string, bool) {
	if len(written) > 1 && written[0] == '/' && written[len(written)-1] == '/' {
		return written[1 : len(written)-1], true
	}
	return "", false
}

// distinctFunction uses a set, where cty's compares each element with every other.
var distinctFunction = function.New(&function.Spec{
	Params: stdlib.DistinctFunc.Params(),
	Type:   stdlib.DistinctFunc.ReturnTypeForValues,
	Impl: func(args []cty.Value, kind cty.Type) (cty.Value, error) {
		if !args[0].IsWhollyKnown() || args[0].LengthInt() == 0 {
			return stdlib.Distinct(args[0])
		}
		var firsts []cty.Value
		seen := cty.NewValueSet(kind.ElementType())
		for _, element := range args[0].Elements() {
			if !seen.Has(element) {
				seen.Add(element)
				firsts = append(firsts, element)
			}
		}
		return cty.ListVal(firsts), nil
	},
})

// containsFunction finds a null as it finds any other value. cty's gives an
// unknown value for a null that has no type.
var containsFunction = function.New(&function.Spec{
	Params: []function.Parameter{
		{Name: "list", Type: cty.DynamicPseudoType},
		{Name: "value", Type: cty.DynamicPseudoType, AllowNull: true, AllowDynamicType: true},
	},
	Type: function.StaticReturnType(cty.Bool),
	Impl: func(args []cty.Value, _ cty.Type) (cty.Value, error) {
		if args[1].IsNull() {
			return stdlib.Contains(args[0], cty.NullVal(cty.String)) // all nulls are equal
		}
		return stdlib.Contains(args[0], args[1])
	},
})

// lookupFunction also takes null as the default, as Terraform's does.
var lookupFunction = function.New(&function.Spec{
	Params: []function.Parameter{
		{Name: "inputMap", Type: cty.DynamicPseudoType, AllowMarked: true},
		{Name: "key", Type: cty.String, AllowMarked: true},
		{Name: "default", Type: cty.DynamicPseudoType, AllowMarked: true, AllowNull: true, AllowDynamicType: true},
	},
	Type: function.StaticReturnType(cty.DynamicPseudoType),
	Impl: func(args []cty.Value, _ cty.Type) (cty.Value, error) {
		kind := args[0].Type()
		if !args[2].IsNull() || !kind.IsMapType() && !kind.IsObjectType() {
			return stdlib.Lookup(args[0], args[1], args[2])
		}
		if found, missing := hcl.Index(args[0], args[1], nil); !missing.HasErrors() {
			return found.WithSameMarks(args[1]), nil
		}
		return args[2].WithSameMarks(args[0], args[1]), nil
	},
})

// coalesceFunction skips empty strings as well as nulls, as Terraform's does.
var coalesceFunction = function.New(&function.Spec{
	VarParam: stdlib.CoalesceFunc.VarParam(),
	Type:     stdlib.CoalesceFunc.ReturnTypeForValues,
	Impl: func(args []cty.Value, _ cty.Type) (cty.Value, error) {
		args = slices.Clone(args)
		for i, arg := range args {
			if arg.RawEquals(cty.StringVal("")) {
				args[i] = cty.NullVal(cty.String)
			}
		}
		return stdlib.Coalesce(args...)
	},
})
