// Package notes is the data layer of the tests of state.
package notes

import (
	"runtime"
	"sync/atomic"

	"capsule.example/capsule/runtime/layer"
)

const version = 1

// Layer keeps texts by key.
var Layer = layer.New("notes",
	layer.Update("Put", put), layer.Update("Panic", putAndPanic), layer.Query("Get", get),
	layer.Query("Echo", echo), layer.Query("Inspect", inspect))

var notes = layer.Table[string]("notes")

type data struct {
	Greeting string `json:"greeting,omitempty"`
}

type note struct {
	Key  string `json:"key"`
	Text string `json:"text"`
}

type key struct {
	Key string `json:"key"`
}

type text struct {
	Text string `json:"text"`
}

type count struct {
	Puts int `json:"puts"`
}

var puts = layer.Table[int]("puts")

func put(call *layer.Call, _ *data, n note) (count, error) {
	before, _ := puts.Get(call, "")
	puts.Put(call, "", before+1)
	notes.Put(call, n.Key, n.Text)
	return count{before + 1}, nil
}

func putAndPanic(call *layer.Call, owner *data, n note) (count, error) {
	notes.Put(call, n.Key, n.Text)
	panic(owner.Greeting)
}

func get(call *layer.Call, _ *data, k key) (text, error) {
	found, _ := notes.Get(call, k.Key)
	return text{found}, nil
}

var echoes atomic.Int64

func echo(_ *layer.Call, _ *data, t text) (text, error) {
	echoes.Add(1)
	return t, nil
}

type inside struct {
	Version  int    `json:"version"`
	Greeting string `json:"greeting"`
	// Echoes counts from the guest's boot.
	Echoes    int `json:"echoes"`
	LiveBytes int `json:"live_bytes"`
}

func inspect(_ *layer.Call, owner *data, _ struct{}) (inside, error) {
	var stats runtime.MemStats
	// The second collection empties the pools.
	runtime.GC()
	runtime.GC()
	runtime.ReadMemStats(&stats)
	return inside{version, owner.Greeting, int(echoes.Load()), int(stats.HeapAlloc + stats.StackInuse)}, nil
}
