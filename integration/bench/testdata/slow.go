// Package slow is a data layer with a method that computes for a while.
package slow

import (
	"crypto/sha256"
	"time"

	"capsule.example/capsule/runtime/layer"
)

var Layer = layer.New("slow", layer.Query("Echo", echo), layer.Query("Spin", spin))

type message struct {
	Text string `json:"text"`
}

func echo(_ *layer.Call, _ *struct{}, in message) (message, error) { return in, nil }

func spin(*layer.Call, *struct{}, struct{}) (struct{}, error) {
	var digest [sha256.Size]byte
	for start := time.Now(); time.Since(start) < 100*time.Millisecond; {
		for range 16 {
			digest = sha256.Sum256(digest[:])
		}
	}
	return struct{}{}, nil
}
