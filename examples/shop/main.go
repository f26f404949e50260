// Shop is a small web shop that takes payment through its customer's capsule. It
// never sees her card, and whoever breaks into it can charge only what her policy
// allows.
//
// With the capsule of examples/card.hcl applied:
//
//	GATEWAY_LOGIN=shop-account GATEWAY_KEY=... go run ./examples/shop
//
// It has one customer and no login. A real shop keeps each customer's reference
// with her account, opens it with client.OpenReference, and stores its orders.
package main

import (
	"context"
	"crypto/rand"
	"errors"
	"flag"
	"fmt"
	"html/template"
	"log"
	"maps"
	"net"
	"net/http"
	"os"
	"slices"
	"time"

	"capsule.example/capsule/client"
)

// prices are text, since a float would lose digits.
var prices = map[string]string{"coffee": "12.50", "grinder": "89.00", "espresso machine": "420.00"}

// A form carries the id of its order, so sending it twice charges once.
var page = template.Must(template.New("").Parse(`<!doctype html>
<title>Shop</title>
<p>{{.Message}}</p>
{{range .Offers}}<form method="post" action="/checkout">
  <input type="hidden" name="order" value="{{.Order}}">
  <button name="item" value="{{.Item}}">{{.Item}} for {{.Price}}</button>
</form>
{{end}}<a href="/">Back to the shop</a>
`))

type offer struct{ Order, Item, Price string }

type shop struct {
	card *client.Client
	// login and key are the shop's own, at the payment gateway.
	login, key string
}

func show(w http.ResponseWriter, status int, message string, offers ...offer) {
	w.Header().Set("Content-Type", "text/html; charset=utf-8")
	w.Header().Set("Cache-Control", "no-store")
	w.WriteHeader(status)
	if err := page.Execute(w, map[string]any{"Message": message, "Offers": offers}); err != nil {
		log.Print(err)
	}
}

func (s shop) front(w http.ResponseWriter, _ *http.Request) {
	var offers []offer
	for _, item := range slices.Sorted(maps.Keys(prices)) {
		offers = append(offers, offer{rand.Text(), item, prices[item]})
	}
	show(w, http.StatusOK, "Welcome.", offers...)
}

func (s shop) checkout(w http.ResponseWriter, r *http.Request) {
	order := offer{r.PostFormValue("order"), r.PostFormValue("item"), prices[r.PostFormValue("item")]}
	if order.Order == "" || order.Price == "" {
		show(w, http.StatusBadRequest, "There is no such order.")
		return
	}
	// A customer who closes the page does not cut the charge off.
	ctx, cancel := context.WithTimeout(context.WithoutCancel(r.Context()), 2*time.Minute)
	defer cancel()
	var paid struct{ Confirmation string }
	charge := map[string]string{"amount": order.Price, "merchant": s.login, "key": s.key}
	err := s.card.Call(ctx, "Charge", charge, &paid, client.WithID(order.Order))
	if err != nil {
		log.Printf("order %q: %v", order.Order, err)
	}
	switch {
	case err == nil:
		show(w, http.StatusOK, "Paid. Your confirmation is "+paid.Confirmation+".")
	case errors.Is(err, client.ErrDenied):
		show(w, http.StatusForbidden, "Your capsule does not allow this: "+err.Error())
	case errors.Is(err, client.ErrUnknown):
		show(w, http.StatusGatewayTimeout, "This may have been charged. Asking again below will not charge it twice.", order)
	case errors.Is(err, client.ErrUnavailable):
		show(w, http.StatusServiceUnavailable, "Your capsule cannot be reached. Try again below.", order)
	default:
		show(w, http.StatusPaymentRequired, "The payment failed.")
	}
}

func (s shop) handler() http.Handler {
	mux := http.NewServeMux()
	mux.HandleFunc("GET /{$}", s.front)
	mux.HandleFunc("POST /checkout", s.checkout)
	return http.NewCrossOriginProtection().Handler(mux)
}

func main() {
	listen := flag.String("listen", "127.0.0.1:8080", "the `address` to serve on")
	name := flag.String("capsule", "alice/card", "the customer's capsule, by its `name` in CAPSULE_HOME")
	as := flag.String("as", "shop", "the `name` of the shop's key")
	flag.Parse()
	s := shop{login: os.Getenv("GATEWAY_LOGIN"), key: os.Getenv("GATEWAY_KEY")}
	if s.login == "" || s.key == "" {
		log.Fatal("set GATEWAY_LOGIN and GATEWAY_KEY")
	}
	var err error
	if s.card, err = client.Open(*name, *as); err != nil {
		log.Fatal(err)
	}
	listener, err := net.Listen("tcp", *listen)
	if err != nil {
		log.Fatal(err)
	}
	fmt.Printf("http://%s/\n", listener.Addr())
	log.Fatal((&http.Server{Handler: s.handler(), ReadHeaderTimeout: time.Minute}).Serve(listener))
}
