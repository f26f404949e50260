package hub

import (
	"crypto/sha256"
	"crypto/subtle"
	"encoding/binary"
	"errors"
	"fmt"
	"slices"

	"capsule.example/capsule/internal/hubapi"
	"capsule.example/capsule/runtime/wire"
)

// checksum covers every other row, since bbolt has none for its data.
type checksum struct {
	// Tx is the bbolt transaction that it is of. The first release writes no
	// checksum, so one of an earlier transaction says nothing.
	Tx int `cbor:"1,keyasint"`
	// Sum is the XOR of the rows' digests, so that a write need not read them all.
	Sum wire.Digest `cbor:"2,keyasint"`
}

const checksums table[checksum] = "checksum"

var checksumKey, versionKey = []byte("rows"), []byte("version")

// toggle adds a row, or takes it out again.
func (c *checksum) toggle(bucket string, key, value []byte) {
	digest := sha256.Sum256(slices.Concat([]byte(bucket), binary.BigEndian.AppendUint32(nil, uint32(len(key))), key, value))
	subtle.XORBytes(c.Sum[:], c.Sum[:], digest[:])
}

// verified is what is known of a file of records that is not damaged.
type verified struct {
	checksum
	// stored is set if the file holds that checksum.
	stored bool
}

// errNewerRecords is no damage, so such a file is never set aside.
var errNewerRecords = errors.New("use a newer release")

func verifyRecords(content []byte) (verified, error) {
	file, err := parseBolt(content)
	if err != nil {
		return verified{}, err
	}
	v := verified{checksum: checksum{Tx: file.tx}}
	for bucket, rows := range file.buckets {
		for key, value := range rows {
			if bucket != string(checksums) {
				v.toggle(bucket, []byte(key), value)
			}
		}
	}
	stored, _ := wire.Decode[checksum](file.buckets[string(checksums)][string(checksumKey)])
	if v.stored = stored.Tx == file.tx; v.stored && stored != v.checksum {
		return v, errors.New("its checksum is wrong")
	}
	if len(file.buckets) == 0 {
		return v, nil // it was made, and never written
	}
	switch version, _ := wire.Decode[int](file.buckets[string(meta)][string(versionKey)]); {
	case version > recordsVersion:
		return v, fmt.Errorf("the hub's records have format %d, and this release reads %d: %w", version, recordsVersion, errNewerRecords)
	case version != recordsVersion, slices.ContainsFunc(buckets, func(name string) bool { return file.buckets[name] == nil }):
		return v, errors.New("it lacks its version or a bucket")
	case !v.stored && !consistent(file):
		return v, errors.New("its rows do not fit together")
	}
	return v, nil
}

// holds reports whether every row of the table decodes, and fits.
func (t table[T]) holds(file boltFile, fits func(key string, value T) bool) bool {
	for key, data := range file.buckets[string(t)] {
		if value, err := wire.Decode[T](data); err != nil || !fits(key, value) {
			return false
		}
	}
	return true
}

// consistent stands in for the checksum in a file that has none.
func consistent(file boltFile) bool {
	isInstance := func(_ string, id wire.ID) bool { return file.buckets[string(instances)][string(id[:])] != nil }
	homes := map[string]wire.ID{}
	return instances.holds(file, func(key string, r instance) bool {
		if r.Stage == held || r.Stage == claimed && !r.Rebuilt {
			homes[string(refKey(r.Ref))] = r.ID
		}
		isLoose := file.buckets[string(loose)][key] != nil
		return key == string(r.ID[:]) && (r.Stage == held) != isLoose
	}) && capsules.holds(file, func(key string, e entry) bool {
		home := homes[key]
		delete(homes, key)
		return len(key) == len(refKey(hubapi.Ref{})) && home == e.Instance && (e.MovedTo == nil) == (home != wire.ID{})
	}) && len(homes) == 0 &&
		transfers.holds(file, func(key string, t transfer) bool { return key == string(t.key()) }) &&
		expiries.holds(file, func(key string, id wire.ID) bool {
			return len(key) == len(expiryKey(instance{})) && isInstance(key, id)
		}) &&
		tickets.holds(file, isInstance) && loose.holds(file, isInstance) &&
		names.holds(file, func(string, wire.ID) bool { return true }) &&
		usage.holds(file, func(_ string, count int) bool { return count > 0 }) &&
		uploads.holds(file, func(key string, _ wire.None) bool { return len(key) == len(wire.Key{})+len(wire.Digest{}) })
}
