package base_test

import (
	"errors"
	"fmt"
	"io"
	"strings"

	"capsule.example/capsule/runtime/layer"
	"capsule.example/capsule/runtime/wire"
)

const (
	secret         = "4111111111111111"
	gatewayAddress = "gateway.test:443"
)

type wallet struct {
	Secret string `json:"secret"`
	Clicks int    `json:"clicks" capsule:"optional"`
}

func (w *wallet) Validate() error {
	if strings.HasPrefix(w.Secret, "bad") {
		return fmt.Errorf("%s is no good", w.Secret)
	}
	return nil
}

type (
	payment struct {
		Amount layer.Number `json:"amount"`
		Tag    string       `json:"tag"`
		Login  string       `json:"login" capsule:"sensitive,optional"`
	}
	note struct {
		Tag     string `json:"tag"`
		Padding int    `json:"padding" capsule:"optional"`
	}
	text struct {
		Text string `json:"text"`
	}
	notes struct {
		Counts map[string]int `json:"counts"`
	}
	total struct {
		Clicks  int `json:"clicks"`
		Members int `json:"members"`
	}
	cursor struct {
		From wire.Cursor `json:"from" capsule:"optional"`
	}
)

var (
	noteCounts = layer.Table[int]("notes")
	scratch    = layer.Table[[]byte]("scratch")
)

// walletLayer has a method of every kind.
var walletLayer = layer.New("wallet",
	layer.Proxy("Pay", pay),
	layer.Update("Note", addNote),
	layer.Update("Sign", addNote, layer.Signed),
	layer.Update("Hoard", func(c *layer.Call, _ *wallet, in note) (text, error) {
		scratch.Put(c, in.Tag, make([]byte, in.Padding))
		return text{}, nil
	}),
	layer.Update("Panic", func(c *layer.Call, w *wallet, in note) (text, error) {
		noteCounts.Put(c, in.Tag, 1)
		panic(w.Secret)
	}),
	layer.Query("Leak", func(_ *layer.Call, w *wallet, _ struct{}) (text, error) { return text{}, errors.New(w.Secret) }),
	layer.Query("Echo", func(_ *layer.Call, _ *wallet, in text) (text, error) { return in, nil }),
	layer.Query("Scarce", func(_ *layer.Call, _ *wallet, in text) (text, error) { return in, nil }, layer.NeedsBudget),
	layer.Query("Reveal", func(_ *layer.Call, w *wallet, _ struct{}) (text, error) { return text{w.Secret}, nil }, layer.OwnerOnly),
	layer.Query("History", func(c *layer.Call, _ *wallet, in cursor) (wire.JournalPage, error) { return c.History(in.From) }),
	layer.Query("Notes", func(c *layer.Call, _ *wallet, _ struct{}) (notes, error) {
		all := notes{map[string]int{}}
		for _, tag := range noteCounts.Keys(c) {
			all.Counts[tag], _ = noteCounts.Get(c, tag)
		}
		return all, nil
	}),
	layer.Filter(func(c *layer.Call, _ *wallet, prefix string) (wallet, error) {
		for _, tag := range noteCounts.Keys(c) {
			if !strings.HasPrefix(tag, prefix) {
				noteCounts.Delete(c, tag)
			}
		}
		return wallet{Secret: "none"}, nil
	}),
	layer.Crowd(
		func(_ *layer.Call, w *wallet) (int, error) { return w.Clicks, nil },
		func(a, b int) (int, error) { return a + b, nil },
		"Release",
		func(clicks, members int) (total, error) { return total{clicks, members}, nil },
	),
)

func addNote(c *layer.Call, _ *wallet, in note) (text, error) {
	count, _ := noteCounts.Get(c, in.Tag)
	noteCounts.Put(c, in.Tag, count+1)
	if in.Padding > 0 {
		scratch.Put(c, "padding", make([]byte, in.Padding))
	}
	return text{fmt.Sprintf("%s #%d", in.Tag, count+1)}, nil
}

func pay(c *layer.Call, _ *wallet, in payment) (text, error) {
	conn, err := c.Dial(gatewayAddress)
	if err != nil {
		return text{}, err
	}
	if _, err := fmt.Fprintf(conn, "%d %s %s", c.Now().Unix(), in.Amount, in.Tag); err != nil {
		return text{}, err
	}
	reply, err := io.ReadAll(conn)
	if string(reply) == "declined" {
		return text{}, layer.Refused("declined")
	}
	return text{string(reply)}, err
}
