module capsule.example/capsule/integration/cedarbench

go 1.26.0

require (
	capsule.example/capsule v0.0.0
	github.com/cedar-policy/cedar-go v1.9.3
)

require (
	github.com/fxamacker/cbor/v2 v2.10.0 // indirect
	github.com/go-json-experiment/json v1.27.2 // indirect
	github.com/x448/float16 v0.8.4 // indirect
	golang.org/x/exp v0.0.0-20220921023135-46d9e7742f1e // indirect
)

replace capsule.example/capsule => ../..
