package trading

import (
	"math/big"
	"strconv"

	"capsule.example/capsule/runtime/layer"
)

const (
	microsPerUnit = 1_000_000
	// pageSize is how many prices share a row. A tick writes one page, whatever
	// the window.
	pageSize = 16
)

var (
	books = layer.Table[book]("books.v1")
	pages = layer.Table[[pageSize]int64]("prices.v1")
)

// book is the state of one symbol. Amounts are in millionths.
type book struct {
	// The prices numbered from First up to Next are in the window, and add up to Sum.
	First, Next int64
	Sum         big.Int
	// Position is the number of shares held, and Cost what they were bought for.
	Position int64
	Cost     big.Int
}

func pageKey(symbol string, index int64) string {
	return symbol + " " + strconv.FormatInt(index/pageSize, 10)
}

func (b *book) add(c *layer.Call, symbol string, price int64) {
	key := pageKey(symbol, b.Next)
	page, _ := pages.Get(c, key)
	page[b.Next%pageSize] = price
	pages.Put(c, key, page)
	b.Sum.Add(&b.Sum, big.NewInt(price))
	b.Next++
}

// trim forgets all but the last window prices.
func (b *book) trim(c *layer.Call, symbol string, window int64) {
	for b.Next-b.First > window {
		key := pageKey(symbol, b.First)
		page, _ := pages.Get(c, key)
		b.Sum.Sub(&b.Sum, big.NewInt(page[b.First%pageSize]))
		if b.First++; b.First%pageSize == 0 {
			pages.Delete(c, key)
		}
	}
}

func (b *book) market(price int64) *market {
	return &market{
		lp:    big.NewRat(price, microsPerUnit),
		ma:    mean(&b.Sum, b.Next-b.First),
		pos:   big.NewRat(b.Position, 1),
		posav: mean(&b.Cost, b.Position),
	}
}

// mean is 0 for a count of 0.
func mean(micros *big.Int, count int64) *big.Rat {
	return new(big.Rat).SetFrac(micros, big.NewInt(max(count, 1)*microsPerUnit))
}
