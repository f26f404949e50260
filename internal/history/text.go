package history

import (
	"slices"
	"strings"
)

const maxBlock = 4096

// text is code points in blocks, so that an edit moves few of them. It shares no
// code with the guest's tree, whose work it checks.
type text struct {
	blocks [][]rune
	length int
}

// replace reports whether the count code points at position exist.
func (t *text) replace(position, count int, with []rune) bool {
	if position < 0 || count < 0 || count > t.length-position {
		return false
	}
	t.length += len(with) - count
	if len(t.blocks) == 0 {
		t.blocks = [][]rune{nil}
	}
	i := 0
	for ; position > len(t.blocks[i]); i++ {
		position -= len(t.blocks[i])
	}
	for count > 0 || len(with) > 0 {
		here := min(count, len(t.blocks[i])-position)
		block := slices.Replace(t.blocks[i], position, position+here, with...)
		pieces := [][]rune{block}
		if len(block) == 0 || len(block) > maxBlock {
			pieces = slices.Collect(slices.Chunk(block, maxBlock/2))
		}
		t.blocks = slices.Replace(t.blocks, i, i+1, pieces...)
		i, position, count, with = i+len(pieces), 0, count-here, nil
	}
	return true
}

func (t *text) String() string {
	var all strings.Builder
	for _, block := range t.blocks {
		all.WriteString(string(block))
	}
	return all.String()
}
