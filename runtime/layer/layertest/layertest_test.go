package layertest_test

import (
	"errors"
	"strings"
	"testing"
	"time"

	"capsule.example/capsule/policies"
	"capsule.example/capsule/runtime/layer"
	"capsule.example/capsule/runtime/layer/layertest"
	"capsule.example/capsule/runtime/wire"
)

type number struct {
	N int `json:"n"`
}

var sums = layer.Table[int]("sums")

func sum(c *layer.Call, _ *number, _ struct{}) (number, error) {
	n, _ := sums.Get(c, "")
	return number{n}, nil
}

// adder adds up every n that its data has had.
var adder = layer.New("adder",
	layer.Setup(func(c *layer.Call, data *number) error {
		n, _ := sums.Get(c, "")
		sums.Put(c, "", n+data.N)
		return nil
	}),
	layer.Query("Sum", sum),
	layer.Query("Private", sum, layer.OwnerOnly),
	layer.Query("Metered", sum, layer.NeedsBudget),
	layer.Query("Year", func(c *layer.Call, _ *number, _ struct{}) (number, error) { return number{c.Now().Year()}, nil }),
	layer.Filter(func(c *layer.Call, _ *number, _ string) (number, error) { sums.Delete(c, ""); return number{}, nil }),
	layer.Crowd(
		func(c *layer.Call, data *number) (number, error) { return sum(c, data, struct{}{}) },
		func(a, b number) (number, error) { return number{a.N + b.N}, nil },
		"Mean",
		func(total number, members int) (number, error) {
			if members == 1 {
				return number{}, errors.New("secret")
			}
			return number{total.N / members}, nil
		},
	),
)

func TestHooksAndMeasures(t *testing.T) {
	c := layertest.New(t, adder, `{"n": 3}`)
	c.SetData(`{"n": 4}`)
	if rows, bytes := c.Written(); rows != 1 || bytes == 0 || !strings.Contains(string(c.Stored()), "sums") {
		t.Errorf("setup wrote %d rows of %d bytes", rows, bytes)
	}
	share, err := c.Share("nothing")
	if err != nil || layertest.Result[number](share, "Sum", nil).N != 0 || layertest.Result[number](c, "Sum", nil).N != 7 {
		t.Errorf("the share or its source is wrong: %v", err)
	}
	if rows, _ := c.Written(); rows != 0 || c.Read() != 1 {
		t.Errorf("a query wrote %d rows and read %d bytes", rows, c.Read())
	}
	if got, err := layertest.Release(c, layertest.New(t, adder, `{"n": 1}`)); err != nil || got != `{"n":4}` {
		t.Errorf("got %s, %v", got, err)
	}
	if _, err := layertest.Release(c); err == nil || strings.Contains(err.Error(), "secret") {
		t.Errorf("a failed release: %v", err)
	}
}

func TestCallers(t *testing.T) {
	c := layertest.New(t, adder, `{"n": 3}`)
	expect := func(method string, want wire.Code) {
		t.Helper()
		if _, err := c.Call(method, nil); wire.CodeOf(err) != want {
			t.Errorf("%s: %v, want %q", method, err, want)
		}
	}
	expect("Private", "")
	expect("Metered", "")
	expect("Missing", wire.Invalid)
	c.Caller = policies.Key{1}
	expect("Metered", wire.Denied)
	c.Budgeted, c.Now = true, time.Date(2031, 1, 1, 0, 0, 0, 0, time.UTC)
	expect("Metered", "")
	expect("Private", wire.Denied)
	if got := layertest.Result[number](c, "Year", nil); got.N != 2031 {
		t.Errorf("the year is %d", got.N)
	}
}
