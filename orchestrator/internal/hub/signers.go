package hub

import (
	"slices"

	"capsule.example/capsule/internal/hubapi"
	"capsule.example/capsule/internal/imagesig"
	"capsule.example/capsule/runtime/wire"
)

// checkSigners admits an image by the host's list of signers, if it has one.
// It leaves only the valid signatures, which go on with the capsule.
func (h *Hub) checkSigners(create *hubapi.Create) error {
	create.ImageSignatures = imagesig.Valid(create.Measurement, create.ImageSignatures)
	listed := h.config.ImageSigners
	if len(listed) == 0 || slices.ContainsFunc(create.ImageSignatures, func(s imagesig.Signature) bool { return slices.Contains(listed, s.Key) }) {
		return nil
	}
	h.metrics.refusals.WithLabelValues("denied").Inc()
	return wire.Errorf(wire.Untrusted, "the host runs only signed images, and no key that it lists has signed %s", create.Measurement).
		WithHint("have one of %v sign it with `capsule image sign`; `capsule image pull` fetches signatures that a registry has gained", listed)
}
