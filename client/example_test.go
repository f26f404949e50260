package client_test

import (
	"context"
	"errors"
	"fmt"
	"log"
	"os"

	"capsule.example/capsule/client"
)

func Example() {
	hello, err := client.Open("alice/hello", "shop")
	if err != nil {
		log.Fatal(err)
	}
	defer hello.Close()

	var result struct{ Text string }
	if err := hello.Call(context.Background(), "Echo", map[string]string{"text": "hi"}, &result); err != nil {
		log.Fatal(err)
	}
	fmt.Println(result.Text)
	// Output: hi
}

func ExampleOpenReference() {
	reference, err := os.ReadFile("hello.ref") // from the owner's `capsule ref`
	if err != nil {
		log.Fatal(err)
	}
	keyFile, err := os.ReadFile("shop.key") // from `capsule key export --private`
	if err != nil {
		log.Fatal(err)
	}
	key, err := client.ParseKey(keyFile, "")
	if err != nil {
		log.Fatal(err)
	}
	hello, err := client.OpenReference(reference, key)
	if err != nil {
		log.Fatal(err)
	}
	defer hello.Close()

	var result map[string]string
	if err := hello.Call(context.Background(), "Echo", []byte(`{"text": "hi"}`), &result); err != nil {
		log.Fatal(err)
	}
	fmt.Println(result["text"])
	// Output: hi
}

func ExampleClient_Call() {
	card, err := client.Open("alice/card", "shop")
	if err != nil {
		log.Fatal(err)
	}
	defer card.Close()

	args := map[string]string{"amount": "2500.00", "merchant": "login", "key": "transaction key"}
	var result struct{ Confirmation string }
	err = card.Call(context.Background(), "Charge", args, &result, client.WithID("order-1042"))
	switch {
	case err == nil:
		fmt.Println("paid:", result.Confirmation)
	case errors.Is(err, client.ErrDenied):
		fmt.Println("over what the customer allows")
	case errors.Is(err, client.ErrUnknown):
		fmt.Println("perhaps paid: ask again later with the same id")
	default:
		fmt.Println("not paid:", err)
	}
	// Output: over what the customer allows
}
