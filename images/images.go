// Package images lists the built-in data layers, which have a folder each.
//
// It is importable only so that the folders of this module can share it, and
// may change in any release.
package images

import (
	"capsule.example/capsule/images/access"
	"capsule.example/capsule/images/ads"
	"capsule.example/capsule/images/clicks"
	"capsule.example/capsule/images/document"
	"capsule.example/capsule/images/echo"
	"capsule.example/capsule/images/notify"
	"capsule.example/capsule/images/payment"
	"capsule.example/capsule/images/trading"
	"capsule.example/capsule/images/watch"
	"capsule.example/capsule/runtime/layer"
)

// Builtin gives each built-in layer by the name that a declaration uses.
var Builtin = map[string]layer.Layer{
	"echo":     echo.Layer,
	"trading":  trading.Layer,
	"notify":   notify.Layer,
	"access":   access.Layer,
	"payment":  payment.Layer,
	"document": document.Layer,
	"clicks":   clicks.Layer,
	"ads":      ads.Layer,
	"watch":    watch.Layer,
}
