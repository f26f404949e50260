package trading

import (
	"fmt"
	"math/rand/v2"
	"strconv"
	"strings"
	"testing"

	"capsule.example/capsule/runtime/layer"
	"capsule.example/capsule/runtime/layer/layertest"
	"capsule.example/capsule/runtime/wire"
)

const paperExit = "OR(AND(POS > 0, LP <= POSAV - 1), AND(POS > 0, LP >= POSAV + 2))"

func data(entry, exit string, quantity, window int) string {
	return fmt.Sprintf(`{"entry": %q, "exit": %q, "quantity": %d, "window": %d}`, entry, exit, quantity, window)
}

func send(c *layertest.Capsule, symbol string, cents int) order {
	return layertest.Result[order](c, "TickerEvent", layertest.Args{"symbol": symbol, "price": fmt.Sprintf("%d.%02d", cents/100, cents%100)})
}

// model is one symbol in whole cents. It shares nothing with the layer: it adds
// up its window anew at each tick, and multiplies out where the layer divides.
type model struct {
	prices         []int
	lp, sum, count int
	pos, cost      int
}

type rule func(m *model) bool

func (m *model) tick(price, quantity, window int, entry, exit rule) (string, int) {
	m.prices = append(m.prices, price)
	m.prices = m.prices[max(0, len(m.prices)-window):]
	m.lp, m.sum, m.count = price, 0, len(m.prices)
	for _, p := range m.prices {
		m.sum += p
	}
	held := m.pos
	if m.count == window && held > 0 && exit(m) {
		m.pos, m.cost = 0, 0
		return "SELL", held
	}
	if m.count == window && held < quantity && entry(m) {
		m.pos, m.cost = quantity, m.cost+(quantity-held)*price
		return "BUY", quantity - held
	}
	return "NONE", 0
}

func TestAgainstAnIndependentModel(t *testing.T) {
	for _, test := range []struct {
		entry, exit   string
		enters, exits rule
	}{
		{
			"LP > MA", paperExit,
			func(m *model) bool { return m.lp*m.count > m.sum },
			func(m *model) bool { return (m.lp+100)*m.pos <= m.cost || (m.lp-200)*m.pos >= m.cost },
		},
		{
			"OR(LP = MA, AND(NOT(LP / MA >= 0.998), POSAV < LP * 2))", "(LP - POSAV) * POS / (LP - MA) > 3",
			func(m *model) bool {
				return m.lp*m.count == m.sum || 1000*m.lp*m.count < 998*m.sum && (m.pos == 0 || m.cost < 2*m.lp*m.pos)
			},
			func(m *model) bool {
				gap := m.lp*m.count - m.sum
				return (m.lp*m.pos-m.cost)*m.count*gap > 3*gap*gap
			},
		},
	} {
		random := rand.New(rand.NewPCG(1, 2))
		symbols := []string{"A", "A0", "BRK.B", "EUR/USD"}
		models, prices, orders := make([]model, len(symbols)), []int{9000, 9500, 10_000, 20_010}, map[string]int{}
		c := layertest.New(t, Layer, data(test.entry, test.exit, 1, 1))
		for _, phase := range []struct{ quantity, window int }{{10, 20}, {17, 3}, {30, 16}, {7, 1}, {41, 70}, {50, 33}} {
			c.SetData(data(test.entry, test.exit, phase.quantity, phase.window))
			for i := range models {
				models[i].prices = models[i].prices[max(0, len(models[i].prices)-phase.window):]
			}
			for n := range 2000 {
				i := random.IntN(len(symbols))
				prices[i] += 10 * (random.IntN(9) - 4)
				kind, quantity := models[i].tick(prices[i], phase.quantity, phase.window, test.enters, test.exits)
				if got, want := send(c, symbols[i], prices[i]), (order{kind, symbols[i], int64(quantity)}); got != want {
					t.Fatalf("%s, %+v, tick %d: got %+v, want %+v", test.entry, phase, n, got, want)
				}
				orders[kind]++
			}
		}
		if orders["BUY"] < 100 || orders["SELL"] < 100 {
			t.Errorf("too few orders to show anything: %v", orders)
		}
	}
}

func TestExtremePricesStayExact(t *testing.T) {
	c := layertest.New(t, Layer, data("LP > MA", "AND(POSAV = 999999999999.999999, LP < POSAV)", maxQuantity, 20))
	var orders []string
	for i := range 22 {
		price := "999999999999.999998"
		if i == 20 {
			price = "999999999999.999999"
		}
		orders = append(orders, layertest.Result[order](c, "TickerEvent", layertest.Args{"symbol": "A", "price": price}).Order)
	}
	if got := strings.Join(orders, " "); got != strings.Repeat("NONE ", 20)+"BUY SELL" {
		t.Error(got)
	}
}

func TestCommitsAndStateDoNotGrow(t *testing.T) {
	countRows := layer.Query("Rows", func(c *layer.Call, _ *strategy, _ struct{}) (struct{ Pages int }, error) {
		return struct{ Pages int }{len(pages.Keys(c))}, nil
	})
	inspected := layer.New("trading", layer.Update("TickerEvent", tickerEvent), countRows)
	for _, window := range []int{1, 20, 2000} {
		c := layertest.New(t, inspected, data("LP > MA", paperExit, 10, window))
		for i := range 3000 {
			send(c, "ACME", 10_000+i%700)
			if rows, size := c.Written(); rows > 3 || size > 256 {
				t.Fatalf("window %d, tick %d: wrote %d rows, %d bytes", window, i, rows, size)
			}
		}
		if kept := layertest.Result[struct{ Pages int }](c, "Rows", nil).Pages; kept > window/pageSize+2 {
			t.Errorf("window %d keeps %d pages", window, kept)
		}
	}
}

func TestSymbolsAreBounded(t *testing.T) {
	for window, most := range map[int]int{1: 1000, 10_000: 25} {
		c := layertest.New(t, Layer, data("LP > MA", paperExit, 10, window))
		for i := range most {
			send(c, strconv.Itoa(i), 100)
		}
		if _, err := c.Call("TickerEvent", layertest.Args{"symbol": "MORE", "price": "1"}); wire.CodeOf(err) != wire.Limit {
			t.Errorf("window %d: symbol %d gave %v", window, most+1, err)
		}
		send(c, "0", 100)
	}
}

func TestAWindowThatDoesNotFitIsRefused(t *testing.T) {
	widen := layer.Update("Widen", func(c *layer.Call, _ *strategy, to struct{ Window int64 }) (struct{}, error) {
		return struct{}{}, fitWindow(c, &strategy{Window: to.Window})
	})
	c := layertest.New(t, layer.New("trading", layer.Update("TickerEvent", tickerEvent), widen), data("LP > MA", paperExit, 10, 1))
	for i := range 50 {
		send(c, strconv.Itoa(i), 100)
	}
	for window, want := range map[string]wire.Code{"5000": "", "5001": wire.Limit} {
		if _, err := c.Call("Widen", layertest.Args{"Window": window}); wire.CodeOf(err) != want {
			t.Errorf("window %s gave %v", window, err)
		}
	}
}

func TestBadInput(t *testing.T) {
	for text, want := range map[string]string{
		data("LP >", paperExit, 1, 1):         "entry: line 1, column 5",
		data("LP > MA", "AND(", 1, 1):         "exit: line 1, column 5",
		data("LP > MA", paperExit, 0, 1):      "quantity",
		data("LP > MA", paperExit, 1, 0):      "window",
		data("LP > MA", paperExit, 1, 10_001): "window",
	} {
		if err := Layer.Validate([]byte(text)); wire.CodeOf(err) != wire.Invalid || !strings.Contains(err.Error(), want) {
			t.Errorf("%s gave %v, want %s", text, err, want)
		}
	}
	c := layertest.New(t, Layer, data("LP > MA", paperExit, 1, 1))
	for _, tick := range [][2]string{{"", "1"}, {"A 0", "1"}, {"\x1b", "1"}, {strings.Repeat("A", 33), "1"}, {"A", "0"}, {"A", "-1"}, {"A", "NaN"}} {
		if _, err := c.Call("TickerEvent", layertest.Args{"symbol": tick[0], "price": tick[1]}); wire.CodeOf(err) != wire.Invalid {
			t.Errorf("%q gave %v", tick, err)
		}
	}
}

// BenchmarkTick's windows are each other's baseline: the cost should be flat.
func BenchmarkTick(b *testing.B) {
	for _, window := range []int{20, maxWindow} {
		b.Run(fmt.Sprint("window=", window), func(b *testing.B) {
			c := layertest.New(b, Layer, data("LP > MA", paperExit, 10, window))
			for i := range window {
				send(c, "ACME", 10_000+i%700)
			}
			for i := 0; b.Loop(); i++ {
				send(c, "ACME", 10_000+i%700)
			}
		})
	}
}
