//go:build linux

package main

import (
	"crypto/hpke"
	"encoding/json"
	"fmt"
	"strconv"
	"strings"
	"time"

	"capsule.example/capsule/internal/session"
	"capsule.example/capsule/orchestrator/host"
)

const thirdParty = 10 * time.Millisecond

func inbox() []byte { return must(hpke.MLKEM768X25519().GenerateKey()).PublicKey().Bytes() }

// threeWays reaches a layer as the paper does: in a plain process, in a capsule
// beside the service, and in one at a third party.
func (r *rig) threeWays(on host.Status, layer, data, method string) []caller {
	name := r.install(on, layer, "data = jsondecode("+strconv.Quote(data)+")", method)
	config := session.Config{Address: r.distant(on.Address, thirdParty), Key: must(r.Key("shop"))}
	record := must(r.Records.Find(name))
	config.Capsule.Owner, config.Capsule.ID = record.Owner, record.ID
	return []caller{r.plainCaller(layer, data), r.caller(name, "shop"), r.callerOver(session.New(config))}
}

func compare(out *report, what string, rounds, burst int, ways []caller, work func(caller) func()) []samples {
	s := interleave(rounds, burst, timed(work(ways[0])), timed(work(ways[1])), timed(work(ways[2])))
	cells := []string{what}
	for _, way := range s {
		cells = append(cells, fmt.Sprintf("%s (%s)", span(way.median()), span(way.p99())))
	}
	out.row("paper", cells...)
	return s
}

func measurePaper(r *rig, out *report) {
	on := r.host(0)
	ways := r.threeWays(on, "echo", "{}", "Echo")
	out.plot.series = []series{{name: "plain process"}, {name: "capsule"}, {name: "capsule, 10 ms away"}}
	for size := 256; size <= 32<<10; size *= 2 {
		out.plot.sizes = append(out.plot.sizes, size)
		for i, s := range compare(out, "Echo of "+sizeName(size), 5, 20, ways, func(c caller) func() { return c.echo(size) }) {
			out.plot.series[i].times = append(out.plot.series[i].times, s.median())
		}
	}

	const strategy = `{"entry": "LP > MA", "exit": "OR(AND(POS > 0, LP <= POSAV - 1), AND(POS > 0, LP >= POSAV + 2))", "quantity": 10, "window": 20}`
	ways = r.threeWays(on, "trading", strategy, "TickerEvent")
	for _, ticks := range []int{5, 100, 1000} {
		compare(out, fmt.Sprint(ticks, " ticks, one after another"), max(1, 300/ticks/2), 1, ways, func(c caller) func() {
			return func() {
				for tick := range ticks {
					c("TickerEvent", map[string]string{"symbol": "ACME", "price": strconv.Itoa(100 + tick*7%13)})
				}
			}
		})
	}

	const categories = 50
	var names, visits []string
	for i := range categories {
		names = append(names, fmt.Sprint("c", i))
	}
	for i := range 500 {
		visits = append(visits, fmt.Sprintf(`{"site": "site%d.example", "category": "c%d"}`, i, i*i%categories))
	}
	ways = r.threeWays(on, "ads", fmt.Sprintf(`{"categories": %s, "visits": [%s]}`, must(json.Marshal(names)), strings.Join(visits, ",")), "ChooseAd")
	for _, count := range []int{10, 50, 200} {
		var ads []string
		for i := range count {
			ads = append(ads, fmt.Sprintf(`{"id": "ad%d", "category": "c%d"}`, i, i%categories))
		}
		args := map[string]string{"ads": "[" + strings.Join(ads, ",") + "]"}
		compare(out, fmt.Sprint("A choice among ", count, " ads"), 5, 10, ways, func(c caller) func() { return func() { c("ChooseAd", args) } })
	}
}
