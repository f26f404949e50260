package host

import (
	"reflect"
	"strings"
	"testing"

	"capsule.example/capsule/runtime/wire"
)

func TestFleetSettingsAreChecked(t *testing.T) {
	etcd := []string{"etcd1:2379"}
	for want, s := range map[string]Settings{
		"--advertise":        {Listen: "0.0.0.0:7400", Fleet: Fleet{Etcd: etcd}},
		"cannot dial":        {Fleet: Fleet{Advertise: "east"}},
		"not an endpoint":    {Fleet: Fleet{Etcd: []string{"unix:///run/etcd.sock"}}},
		"TLS is asked for":   {Fleet: Fleet{Etcd: []string{"http://etcd1:2379"}, CA: "/ca.pem"}},
		"go together":        {Fleet: Fleet{Certificate: "/host.pem"}},
		"not a prefix":       {Fleet: Fleet{Prefix: "capsule/"}},
		"is not a label":     {Fleet: Fleet{Labels: []string{"zone"}}},
		"given twice":        {Fleet: Fleet{Labels: []string{"zone=eu", "zone=us"}}},
		"capacity cannot be": {Fleet: Fleet{Capacity: -1}},
	} {
		if err := wire.AsError(s.check()); err == nil || err.Code != wire.Invalid || !strings.Contains(err.Message+err.Hint, want) {
			t.Errorf("want %q, got %v", want, err)
		}
	}
}

func TestFleetSettingsAreRememberedAndCleared(t *testing.T) {
	old := Fleet{Etcd: []string{"https://etcd1:2379"}, Prefix: "/a", CA: "/ca.pem", Advertise: "east:7400", Labels: []string{"zone=eu"}, Capacity: 5}
	if got := (Fleet{}).over(old); !reflect.DeepEqual(got, old) || got.check(":7400") != nil {
		t.Errorf("remembered %+v", got)
	}
	// A background launcher gets its settings as CBOR, where an empty list must stay one.
	clearing, _ := wire.Decode[Fleet](wire.Encode(Fleet{Etcd: []string{}, Labels: []string{}, Prefix: "none", CA: "none", Advertise: "none"}))
	if got := clearing.over(old); !reflect.DeepEqual(got, Fleet{Etcd: []string{}, Labels: []string{}, Capacity: 5}) {
		t.Errorf("cleared to %+v", got)
	}
}
