// Package wedge is the data layer of the tests of stuck and slow methods.
package wedge

import (
	"sync"
	"time"

	"capsule.example/capsule/runtime/layer"
)

// Layer has methods that do not return, or not soon.
var Layer = layer.New("wedge",
	layer.Update("Count", count), layer.Update("Leak", leak), layer.Update("Block", block),
	layer.Query("Spin", spin), layer.Query("Work", work))

type none struct{}

var (
	counts = layer.Table[int]("counts")
	// leaked stays locked from a Leak until the guest ends.
	leaked sync.Mutex
)

type total struct {
	Count int `json:"count"`
}

func count(call *layer.Call, _ *none, _ none) (total, error) {
	leaked.Lock()
	defer leaked.Unlock()
	before, _ := counts.Get(call, "")
	counts.Put(call, "", before+1)
	return total{before + 1}, nil
}

func leak(*layer.Call, *none, none) (none, error) {
	leaked.Lock()
	return none{}, nil
}

func block(call *layer.Call, _ *none, _ none) (none, error) {
	counts.Put(call, "", -1)
	select {}
}

func spin(*layer.Call, *none, none) (none, error) {
	for {
	}
}

type duration struct {
	Seconds int `json:"seconds"`
}

func work(_ *layer.Call, _ *none, d duration) (none, error) {
	for began := time.Now(); time.Since(began) < time.Duration(d.Seconds)*time.Second; {
	}
	return none{}, nil
}
