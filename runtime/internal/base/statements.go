package base

import (
	"fmt"
	"sync"

	"capsule.example/capsule/policies"
	"capsule.example/capsule/runtime/hosting"
	"capsule.example/capsule/runtime/wire"
)

// maxStatementBytes bounds the statements of one session together.
const maxStatementBytes = 32 << 10

// statementCache holds the parsed form of a few statements, which can take fifty
// times the size of their files. Sessions keep only the files.
type statementCache struct {
	mu     sync.Mutex
	parsed map[string]*policies.Presented
	bytes  int
}

// statements verifies the files that who has presented.
func (c *capsule) statements(who caller) ([]*policies.Presented, error) {
	if len(who.files) == 0 {
		return nil, nil
	}
	cache := &c.verified
	cache.mu.Lock()
	defer cache.mu.Unlock()
	missing := 0
	for _, file := range who.files {
		if cache.parsed[string(file)] == nil {
			missing += len(file)
		}
	}
	if cache.parsed == nil || cache.bytes+missing > maxStatementBytes {
		cache.parsed, cache.bytes = map[string]*policies.Presented{}, 0
	}
	presented := make([]*policies.Presented, len(who.files))
	for i, file := range who.files {
		if presented[i] = cache.parsed[string(file)]; presented[i] != nil {
			continue
		}
		var err error
		if presented[i], err = policies.Verify(file, c.identity.Capsule); err != nil {
			return nil, fmt.Errorf("statement %d: %w", i+1, hosting.PolicyError(err))
		}
		cache.parsed[string(file)] = presented[i]
		cache.bytes += len(file)
	}
	return presented, nil
}

func checkStatementSize(files [][]byte) error {
	size := 0
	for _, file := range files {
		size += len(file)
	}
	if len(files) > wire.MaxStatements || size > maxStatementBytes {
		return wire.Errorf(wire.Limit, "a session takes at most %d statements, of %d bytes together", wire.MaxStatements, maxStatementBytes)
	}
	return nil
}
