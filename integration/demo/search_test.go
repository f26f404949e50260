package main

import (
	"encoding/base64"
	"encoding/hex"
	"testing"
)

func TestTheSearchFindsEveryEncoding(t *testing.T) {
	secret := digits(cardNumber)
	for _, prefix := range []string{"", "a", "ab"} {
		text := []byte(prefix + secret + "!")
		for _, encoded := range [][]byte{text, hex.AppendEncode(nil, text), base64.StdEncoding.AppendEncode(nil, text)} {
			if !holds(encoded, secret) {
				t.Errorf("the search misses %s", encoded)
			}
		}
	}
	if holds([]byte("4111 and 1111"), secret) {
		t.Error("the search finds what is not there")
	}
}
