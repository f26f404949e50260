// Package capsule carries the source of guests, so that an installed program
// can build images without a checkout. It is importable only for package
// builder. Services use package client, and data layers use package layer.
package capsule

import "embed"

// GuestSource is go.mod, go.sum and every folder whose code may run in a guest.
//
//go:embed go.mod go.sum images policies runtime
var GuestSource embed.FS
