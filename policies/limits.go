package policies

import (
	"errors"
	"fmt"
)

// ErrLimit is matched by every error that reports a limit of size, nesting or
// steps. Reaching a limit is not a denial: the answer is unknown.
var ErrLimit = errors.New("policy limit reached")

// Limits on input.
const (
	MaxSourceBytes = 1 << 20 // of policy text
	MaxStatements  = 5000    // in a policy
	MaxPresented   = 64      // signed statements in a request
	MaxSignedBytes = 16384   // of a signed statement's file

	maxTerms          = 50000 // terms and operators in a policy
	maxStatementTerms = 1024
	maxArguments      = 32
	maxConditions     = 64
	maxVariables      = 64 // a set of variables is one uint64
	maxStateClauses   = 16
	maxNesting        = 32
	maxNameBytes      = 128
	maxScopeCapsules  = 64
)

// Limits on one evaluation.
const (
	maxSteps  = 1_000_000
	maxDepth  = 2048    // goals and conditions that are open at once
	maxHeight = 1024    // of a proof
	maxMemory = 4 << 20 // bytes of remembered goals and answers
)

func limitError(limit int, what string) error {
	return fmt.Errorf("%w: more than %d %s", ErrLimit, limit, what)
}
