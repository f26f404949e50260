// Package tally is the data layer of the stress tests.
package tally

import (
	"runtime"
	"strings"

	"capsule.example/capsule/runtime/layer"
)

// Layer counts, stores, and answers at any size.
var Layer = layer.New("tally",
	layer.Update("Add", add), layer.Query("Count", count),
	layer.Update("Put", put), layer.Query("Get", get),
	layer.Query("Echo", echo), layer.Query("Repeat", repeat), layer.Query("Memory", memory))

var (
	counts = layer.Table[int]("counts")
	texts  = layer.Table[string]("texts")
)

type none struct{}

type number struct {
	N int `json:"n"`
}

type text struct {
	Text string `json:"text"`
}

type key struct {
	Key string `json:"key"`
}

type entry struct {
	Key  string `json:"key"`
	Text string `json:"text"`
}

func add(call *layer.Call, _ *none, _ none) (number, error) {
	before, _ := counts.Get(call, "")
	counts.Put(call, "", before+1)
	return number{before + 1}, nil
}

func count(call *layer.Call, _ *none, _ none) (number, error) {
	now, _ := counts.Get(call, "")
	return number{now}, nil
}

func put(call *layer.Call, _ *none, e entry) (none, error) {
	texts.Put(call, e.Key, e.Text)
	return none{}, nil
}

func get(call *layer.Call, _ *none, k key) (text, error) {
	found, _ := texts.Get(call, k.Key)
	return text{found}, nil
}

func echo(_ *layer.Call, _ *none, t text) (text, error) { return t, nil }

func repeat(_ *layer.Call, _ *none, size number) (text, error) {
	return text{strings.Repeat("x", size.N)}, nil
}

// memory gives the bytes that are live.
func memory(*layer.Call, *none, none) (number, error) {
	var stats runtime.MemStats
	runtime.GC()
	runtime.ReadMemStats(&stats)
	return number{int(stats.HeapAlloc + stats.StackInuse)}, nil
}
