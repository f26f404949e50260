// Guest lets the launcher's tests, which cannot import package vtpm, drive it.
// Descriptor 3 is the stream. Each line of standard input is a request in JSON,
// and gets a line of reply.
package main

import (
	"encoding/json"
	"log"
	"os"

	"capsule.example/capsule/runtime/attest"
	"capsule.example/capsule/runtime/internal/vtpm"
	"capsule.example/capsule/runtime/wire"
)

type request struct {
	Method string
	Data   []byte
}

type reply struct {
	Data        []byte
	Evidence    attest.Evidence
	Certificate attest.Certificate
	Error       *wire.Error
}

func main() {
	tpm, err := vtpm.Open(os.NewFile(3, "vTPM"))
	if err != nil {
		log.Fatal(err)
	}
	requests, replies := json.NewDecoder(os.Stdin), json.NewEncoder(os.Stdout)
	for {
		var next request
		if requests.Decode(&next) != nil {
			return
		}
		if err := replies.Encode(answer(tpm, next)); err != nil {
			log.Fatal(err)
		}
	}
}

func answer(tpm *vtpm.TPM, next request) (r reply) {
	var err error
	switch next.Method {
	case "Identity":
		measurement := tpm.Measurement()
		r.Certificate, r.Data = tpm.Certificate(), measurement[:]
	case "Quote":
		r.Evidence, err = tpm.Quote(wire.Digest(next.Data))
	case "SealingKey":
		var key [32]byte
		key, err = tpm.SealingKey()
		r.Data = key[:]
	case "ReadAnchor":
		r.Data, err = tpm.ReadAnchor()
	case "WriteAnchor":
		err = tpm.WriteAnchor(next.Data)
	default:
		log.Fatalf("no method %q", next.Method)
	}
	r.Error = wire.AsError(err)
	return r
}
