// Package trading runs the owner's secret strategy on a broker's price feed.
package trading

import (
	"errors"
	"fmt"
	"math/big"
	"strings"

	"capsule.example/capsule/runtime/layer"
)

// Layer answers TickerEvent(symbol, price) with an order.
var Layer = layer.New("trading", layer.Update("TickerEvent", tickerEvent), layer.Setup(fitWindow))

const (
	maxQuantity = 1_000_000_000
	maxWindow   = 10_000
	maxSymbol   = 32
	// The state must fit in a small guest: maxPrices bounds symbols times window.
	maxSymbols = 1000
	maxPrices  = 250_000
)

// strategy is the owner's data.
type strategy struct {
	Entry    string `json:"entry" capsule:"sensitive"`
	Exit     string `json:"exit" capsule:"sensitive"`
	Quantity int64  `json:"quantity"`
	Window   int64  `json:"window"`

	entry, exit condition
}

func (s *strategy) Validate() (err error) {
	if s.entry, err = parse(s.Entry); err != nil {
		return fmt.Errorf("entry: %w", err)
	}
	if s.exit, err = parse(s.Exit); err != nil {
		return fmt.Errorf("exit: %w", err)
	}
	if s.Quantity < 1 || s.Quantity > maxQuantity {
		return fmt.Errorf("the quantity must be from 1 to %d", maxQuantity)
	}
	if s.Window < 1 || s.Window > maxWindow {
		return fmt.Errorf("the window must be from 1 to %d", maxWindow)
	}
	return nil
}

func (s *strategy) hasRoomFor(symbols int) bool {
	return symbols <= maxSymbols && int64(symbols)*s.Window <= maxPrices
}

// fitWindow adapts the books to the owner's new data, so that no tick has to.
func fitWindow(c *layer.Call, s *strategy) error {
	symbols := books.Keys(c)
	if !s.hasRoomFor(len(symbols)) {
		return layer.Limit("with the %d symbols that the capsule follows, the window can be at most %d", len(symbols), maxPrices/len(symbols))
	}
	for _, symbol := range symbols {
		if b, _ := books.Get(c, symbol); b.Next-b.First > s.Window {
			b.trim(c, symbol, s.Window)
			books.Put(c, symbol, b)
		}
	}
	return nil
}

type tick struct {
	Symbol string       `json:"symbol"`
	Price  layer.Number `json:"price"`
}

func (t *tick) Validate() error {
	if t.Symbol == "" || len(t.Symbol) > maxSymbol || strings.ContainsFunc(t.Symbol, func(r rune) bool { return r <= ' ' || r > '~' }) {
		return fmt.Errorf("the symbol must be 1 to %d printable ASCII characters, with no space", maxSymbol)
	}
	if t.Price.Sign() <= 0 {
		return errors.New("the price must be more than zero")
	}
	return nil
}

type order struct {
	Order    string `json:"order"`
	Symbol   string `json:"symbol"`
	Quantity int64  `json:"quantity"`
}

func tickerEvent(c *layer.Call, s *strategy, t tick) (order, error) {
	b, known := books.Get(c, t.Symbol)
	if !known && !s.hasRoomFor(len(books.Keys(c))+1) {
		return order{}, layer.Limit("the capsule follows as many symbols as it can")
	}
	price := t.Price.Micros()
	b.add(c, t.Symbol, price)
	b.trim(c, t.Symbol, s.Window)

	result := order{Order: "NONE", Symbol: t.Symbol}
	switch now := b.market(price); {
	case b.Next-b.First < s.Window:
	case b.Position > 0 && s.exit(now) == yes:
		result.Order, result.Quantity = "SELL", b.Position
		b.Position, b.Cost = 0, big.Int{}
	case b.Position < s.Quantity && s.entry(now) == yes:
		result.Order, result.Quantity = "BUY", s.Quantity-b.Position
		b.Position = s.Quantity
		b.Cost.Add(&b.Cost, new(big.Int).Mul(big.NewInt(price), big.NewInt(result.Quantity)))
	}
	books.Put(c, t.Symbol, b)
	return result, nil
}
