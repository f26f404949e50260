// Package echo is the smallest data layer, and the benchmark: it holds no secret.
package echo

import "capsule.example/capsule/runtime/layer"

// Layer answers Echo(text) with the same text.
var Layer = layer.New("echo", layer.Query("Echo", echo))

type message struct {
	Text string `json:"text"`
}

func echo(_ *layer.Call, _ *struct{}, in message) (message, error) { return in, nil }
