// Package policies is the policy language: a simplified SecPAL with budgets.
// docs/policy.md is its manual. The package does no I/O and reads no clock.
//
// [Parse] reads statements, [Resolve] turns their names into keys, [Compile]
// makes a [Policy] of them, and [Policy.Decide] answers a [Request]. Others
// contribute statements through [Sign] and [Verify]. A [Ledger] remembers what
// was spent; Decide only reads it, so hold one lock over Decide and
// [Ledger.Spend].
package policies
