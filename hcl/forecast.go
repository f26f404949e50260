package hcl

import (
	"cmp"
	"encoding/csv"
	"regexp"
	"strconv"
	"strings"

	"github.com/zclconf/go-cty/cty"
	"github.com/zclconf/go-cty/cty/convert"
	"github.com/zclconf/go-cty/cty/function"
)

// forecasts give the size and the cost of a call before it runs. A function
// that is not here makes no more than a few times its arguments.
var forecasts = map[string]func(arguments) size{
	"setproduct": forecastProduct,
	"format":     func(args arguments) size { return forecastFormat(args, false) },
	"formatlist": func(args arguments) size { return forecastFormat(args, true) },
	"indent":     forecastIndent,
	"join":       forecastJoin,
	"replace":    forecastReplace,
	"regexall":   forecastMatches,
	"regex":      func(args arguments) size { return size{steps: stepsToSearch(args.text(0), args.text(1))} },
	"split":      func(args arguments) size { return size{elements: int64(strings.Count(args.text(1), args.text(0)))} },
	"csvdecode":  func(args arguments) size { return sizeOfCSV(args.text(0)) },
	"jsondecode": func(args arguments) size { return sizeOfJSON(args.text(0)) },

	"tonumber": forecastConversion(cty.Number),
	"parseint": forecastParseInt,
	"tolist":   forecastConversion(cty.List(cty.DynamicPseudoType)),
	"toset":    forecastConversion(cty.Set(cty.DynamicPseudoType)),
	"tomap":    forecastConversion(cty.Map(cty.DynamicPseudoType)),
	"coalesce": forecastCommonType,
	"concat":   forecastConcat,
}

// arguments are those of a call, with no mark at their top.
type arguments []cty.Value

// forecast gives nothing for a call that is bound to fail.
func forecast(name string, f function.Function, args arguments) size {
	predict := forecasts[name]
	if predict == nil || len(args) == 0 || len(args) < len(f.Params()) {
		return size{}
	}
	for i := range args {
		args[i], _ = args[i].Unmark()
	}
	return predict(args)
}

// as returns an argument as HCL will convert it, if it can.
func (args arguments) as(i int, want cty.Type) (cty.Value, bool) {
	value, err := convert.Convert(args[i], want)
	return value, err == nil && value.IsKnown() && !value.IsNull()
}

func (args arguments) text(i int) string {
	if value, ok := args.as(i, cty.String); ok {
		return value.AsString()
	}
	return ""
}

// beyondLimits is past every limit, and small enough to multiply by any count.
const beyondLimits = maxText + 1

func forecastProduct(args arguments) size {
	rows, isSet := int64(1), false
	for _, arg := range args {
		if !isSequence(arg) {
			return size{}
		}
		rows, isSet = min(rows*int64(arg.LengthInt()), beyondLimits), isSet || arg.Type().IsSetType()
	}
	product := size{elements: rows}
	for _, arg := range args {
		product.steps += stepsToUnify(partsOf(arg.Type()))
		if factor := sizeOf(arg); rows > 0 {
			repeats := rows / int64(arg.LengthInt())
			product.add(size{elements: (factor.elements - 1) * repeats, text: factor.text * repeats})
		}
	}
	if isSet {
		product.steps += stepsToSort(rows, product.elements)
	}
	return product
}

// formatVerb finds the width, the precision, the argument's number and the letter of a verb.
var formatVerb = regexp.MustCompile(`^%[-+# 0]*([0-9]*)(?:\.([0-9]*))?(?:\[([0-9]+)\])?(.?)`)

// forecastFormat is for format, and with perElement for formatlist.
func forecastFormat(args arguments, perElement bool) size {
	format, rows := args.text(0), int64(1)
	sizes, spread, longNumeral := make([]size, len(args)), make([]bool, len(args)), make([]bool, len(args))
	for i, arg := range args {
		sizes[i], longNumeral[i] = sizeOf(arg), isLongNumeral(arg)
		if spread[i] = perElement && isSequence(arg); spread[i] {
			rows = int64(arg.LengthInt())
			for _, element := range arg.Elements() {
				longNumeral[i] = longNumeral[i] || isLongNumeral(element)
			}
		}
	}
	result, next := size{elements: rows, text: rows * int64(len(format))}, int64(1)
	for result.passed() == nil && strings.Contains(format, "%") {
		format = format[strings.IndexByte(format, '%'):]
		verb := formatVerb.FindStringSubmatch(format)
		format = format[len(verb[0]):]
		width, precision, i, letter := count(verb[1]), count(verb[2]), cmp.Or(count(verb[3]), next), verb[4]
		if letter == "%" {
			continue
		}
		if next = i + 1; i >= int64(len(args)) {
			break
		}
		if longNumeral[i] && strings.Contains("bdoxXeEfgG", letter) {
			result.misshapen = tooManyDigits
		}
		// An element that is written takes at least a byte.
		written := sizes[i].text + sizes[i].elements
		if !spread[i] {
			written *= rows
		}
		result.add(size{text: written + rows*(width+precision), steps: rows * stepsPerNumeral})
	}
	return result
}

// count reads digits, or gives 0 for none.
func count(digits string) int64 {
	number, _ := strconv.ParseInt(digits, 10, 64) // too many digits give the largest number
	return min(number, beyondLimits)
}

func forecastIndent(args arguments) size {
	spaces, ok := args.as(0, cty.Number)
	if !ok {
		return size{}
	}
	width, _ := spaces.AsBigFloat().Int64()
	text := args.text(1)
	// The padding is made even if no line takes it.
	return size{text: int64(len(text)) + min(max(width, 0), beyondLimits)*int64(max(strings.Count(text, "\n"), 1))}
}

func forecastJoin(args arguments) (joined size) {
	separators := int64(-1)
	for _, list := range args[1:] {
		if isSequence(list) {
			separators, joined.text = separators+int64(list.LengthInt()), joined.text+sizeOf(list).text
		}
	}
	joined.text += max(separators, 0) * int64(len(args.text(0)))
	return joined
}

func forecastReplace(args arguments) size {
	text, old, replacement := args.text(0), args.text(1), args.text(2)
	pattern, isPattern := asPattern(old)
	if !isPattern {
		return size{text: int64(len(text)) + int64(strings.Count(text, old))*int64(len(replacement)-len(old))}
	}
	found := search(pattern, text)
	// Each $ may stand for the whole match.
	groups := int64(strings.Count(replacement, "$")) * found.bytes
	return size{text: int64(len(text)) - found.bytes + found.matches*int64(len(replacement)) + groups, steps: found.steps}
}

func forecastMatches(args arguments) size {
	found := search(args.text(0), args.text(1))
	return size{elements: found.matches * (found.groups + 1), steps: found.steps}
}

// stepsToSearch is the worst case, in which each byte of the text meets each of the pattern.
func stepsToSearch(pattern, text string) int64 {
	const stepsToCompile, meetingsPerStep = 16, 256
	return int64(len(pattern)) * (stepsToCompile + int64(len(text))/meetingsPerStep)
}

type findings struct{ matches, bytes, groups, steps int64 }

// search counts what a pattern matches, unless even that costs too much.
func search(pattern, text string) findings {
	found := findings{steps: stepsToSearch(pattern, text)}
	if found.steps > maxSteps {
		return found
	}
	if compiled, err := regexp.Compile(pattern); err == nil {
		compiled.ReplaceAllStringFunc(text, func(match string) string {
			found.matches, found.bytes = found.matches+1, found.bytes+int64(len(match))
			return ""
		})
		found.groups, found.steps = int64(compiled.NumSubexp()), found.steps+found.matches
	}
	return found
}

// sizeOfCSV counts the names of the columns in every row.
func sizeOfCSV(text string) (table size) {
	reader := csv.NewReader(strings.NewReader(text))
	reader.ReuseRecord = true
	firstLine, _, _ := strings.Cut(text, "\n")
	if strings.Count(firstLine, ",") > maxElements {
		return size{elements: beyondLimits}
	}
	header, err := reader.Read()
	row := size{elements: int64(len(header)) + 1, text: int64(len(strings.Join(header, "")))}
	for err == nil && table.passed() == nil {
		table.add(row) // the header counts too: a table with no row still has its type
		_, err = reader.Read()
	}
	return table
}

// sizeOfJSON counts elements and levels. It goes on after a syntax error, as HCL's JSON parser does.
func sizeOfJSON(text string) (s size) {
	depth, digits, quoted := 0, 0, false
	for i := 0; i < len(text) && s.passed() == nil; i++ {
		if digits++; quoted || text[i] < '0' || text[i] > '9' {
			digits = 0
		}
		switch c := text[i]; {
		case quoted && c == '\\':
			i++
		case quoted:
			quoted = c != '"' && c >= ' '
		case c == '"':
			quoted = true
		case c == '[' || c == '{':
			s.enter(depth)
			depth++
		case c == ']' || c == '}':
			depth = max(depth-1, 0)
		case c == ',':
			s.elements++
		case digits > maxNumberDigits:
			s.misshapen = tooManyDigits
		}
	}
	return s
}

func forecastConversion(want cty.Type) func(arguments) size {
	return func(args arguments) size { return costToConvert(args[0], want) }
}

func forecastParseInt(args arguments) size {
	if len(args.text(0)) > maxNumberDigits {
		return size{misshapen: tooManyDigits}
	}
	return size{}
}

func forecastCommonType(args arguments) size {
	kinds := make([]cty.Type, len(args))
	for i, arg := range args {
		kinds[i] = arg.Type()
	}
	return size{steps: stepsToUnify(kinds)}
}

// forecastConcat knows that only lists are given one type, and tuples are not.
func forecastConcat(args arguments) size {
	for _, arg := range args {
		if !arg.Type().IsListType() {
			return size{}
		}
	}
	return forecastCommonType(args)
}
