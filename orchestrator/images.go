package orchestrator

import (
	"context"
	"errors"
	"os"
	"slices"

	"capsule.example/capsule/builder"
	"capsule.example/capsule/images"
	"capsule.example/capsule/internal/hubapi"
	"capsule.example/capsule/internal/imagesig"
	"capsule.example/capsule/internal/oci"
	"capsule.example/capsule/runtime/wire"
)

func (o *Orchestrator) registries() oci.Client { return oci.Client{CacheDir: o.Home.Path("cache")} }

func (o *Orchestrator) signatures() imagesig.Store { return imagesig.Store{Home: o.Home} }

// localSource returns what the builder calls source: for an OCI reference, a
// file in the cache. A tag is looked up once, so that a whole command sees one
// image, and a digest that is cached is not looked up at all.
func (o *Orchestrator) localSource(ctx context.Context, source string) (string, error) {
	if !oci.IsReference(source) {
		return source, nil
	}
	if path, known := o.pulled.Load(source); known {
		return path.(string), nil
	}
	pulled, cached := o.registries().Cached(source)
	if !cached {
		var err error
		if pulled, err = o.Pull(ctx, source); err != nil {
			return "", err
		}
	}
	path, _ := o.pulled.LoadOrStore(source, pulled.Path)
	return path.(string), nil
}

// LoadImage builds, reads or pulls the image of any source.
func (o *Orchestrator) LoadImage(ctx context.Context, source string) (*builder.Image, error) {
	local, err := o.localSource(ctx, source)
	if err != nil {
		return nil, err
	}
	return o.Builder.Build(ctx, local)
}

// Pull brings an image into the cache, with the signatures that it has now.
func (o *Orchestrator) Pull(ctx context.Context, reference string) (oci.Pulled, error) {
	o.Progress("image "+reference, "pulling")
	pulled, err := o.registries().Pull(ctx, reference)
	if err != nil {
		return pulled, err
	}
	return pulled, o.signatures().Add(ctx, pulled.Image.Measurement, pulled.Signatures)
}

// Push stores the image of source in a registry, and returns the reference that pins it.
func (o *Orchestrator) Push(ctx context.Context, source, reference string) (string, Signed, error) {
	signed, err := o.SignedImage(ctx, source)
	if err != nil {
		return "", signed, err
	}
	o.Progress("image "+reference, "pushing")
	pinned, err := o.registries().Push(ctx, reference, signed.Image, signed.Signatures)
	return pinned, signed, err
}

// Signed is an image with its signatures, all of which are valid.
type Signed struct {
	*builder.Image
	Signatures []imagesig.Signature
}

// IsImageFile reports whether source is a file, whose signatures lie beside it.
func IsImageFile(source string) bool {
	_, builtin := images.Builtin[source]
	info, err := os.Stat(source)
	return !builtin && !oci.IsReference(source) && err == nil && info.Mode().IsRegular()
}

// SignedImage takes the signatures of a file from beside it, those of a
// reference from its registry, and those of source code from this home. The
// cache answers for a pinned reference whose registry cannot be reached.
func (o *Orchestrator) SignedImage(ctx context.Context, source string) (Signed, error) {
	if oci.IsReference(source) {
		pulled, err := o.Pull(ctx, source)
		if wire.CodeOf(err) == wire.Unavailable && ctx.Err() == nil {
			if cached, found := o.registries().Cached(source); found {
				o.Progress("image "+source, "warning: the registry cannot be reached, so these are the signatures of the last pull")
				pulled, err = cached, nil
			}
		}
		return Signed{pulled.Image, pulled.Signatures}, err
	}
	image, err := o.Builder.Build(ctx, source)
	if err != nil {
		return Signed{}, err
	}
	signed := Signed{Image: image}
	if IsImageFile(source) {
		signed.Signatures, err = imagesig.ReadFile(source+imagesig.Suffix, image.Measurement)
	} else {
		signed.Signatures, err = o.signatures().Get(image.Measurement)
	}
	return signed, err
}

// Sign signs the image of source with a key of this home, which keeps the
// signature. Unless path is empty, save gets what that signature file should
// then hold. With no path, the signature of a reference goes to its registry.
func (o *Orchestrator) Sign(ctx context.Context, source, keyName, path string, save func([]byte) error) (Signed, error) {
	key, err := o.Key(keyName)
	if err != nil {
		return Signed{}, err
	}
	var pulled oci.Pulled
	if oci.IsReference(source) {
		pulled, err = o.Pull(ctx, source)
	} else {
		pulled.Image, err = o.Builder.Build(ctx, source)
	}
	if err != nil {
		return Signed{}, err
	}
	signature := imagesig.Sign(key, pulled.Image.Measurement)
	signed := Signed{pulled.Image, []imagesig.Signature{signature}}
	if path != "" {
		err = o.addToFile(ctx, path, signed, save)
	} else if pulled.Pinned != "" {
		err = o.registries().Attach(ctx, pulled, signature)
	}
	if err != nil {
		return Signed{}, err
	}
	return signed, o.signatures().Add(ctx, signed.Measurement, signed.Signatures)
}

// addToFile drops the signatures of an earlier image that had the same name.
func (o *Orchestrator) addToFile(ctx context.Context, path string, signed Signed, save func([]byte) error) error {
	unlock, err := o.signatures().Lock(ctx)
	if err != nil {
		return err
	}
	defer unlock()
	var earlier []imagesig.Signature
	if info, err := os.Stat(path); err == nil && info.Mode().IsRegular() {
		if earlier, err = imagesig.ReadFile(path, signed.Measurement); err != nil && !errors.Is(err, imagesig.ErrOtherImage) {
			return err
		}
	}
	if len(earlier) == imagesig.MaxSignatures && !slices.Contains(imagesig.Signers(earlier), signed.Signatures[0].Key) {
		return wire.Errorf(wire.Limit, "%s has %d signatures, which is the limit", path, imagesig.MaxSignatures)
	}
	return save(imagesig.Encode(signed.Measurement, imagesig.Valid(signed.Measurement, slices.Concat(earlier, signed.Signatures))))
}

// keepSignatures has the home keep those beside an image file, so that any
// later command can show them to a host.
func (o *Orchestrator) keepSignatures(ctx context.Context, source string, image *builder.Image) error {
	if !IsImageFile(source) {
		return nil
	}
	signatures, err := imagesig.ReadFile(source+imagesig.Suffix, image.Measurement)
	if err != nil {
		return err
	}
	return o.signatures().Add(ctx, image.Measurement, signatures)
}

// create shows the target's host every signature of the image that this home
// has, or the host of the transfer's source. An install has no source.
func (o *Orchestrator) create(ctx context.Context, target, source *hubapi.Control, create hubapi.Create) (hubapi.Target, error) {
	signatures, err := o.signatures().Get(create.Measurement)
	if err != nil {
		return hubapi.Target{}, err
	}
	if source != nil {
		described, err := source.Describe(ctx, create.Capsule)
		if err != nil {
			return hubapi.Target{}, err
		}
		signatures = append(signatures, described.ImageSignatures...)
	}
	create.ImageSignatures = imagesig.Valid(create.Measurement, signatures)
	return target.Create(ctx, create)
}
