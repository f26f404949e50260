package wire

// Limits that both ends of the protocol know.
const (
	// MaxRequest bounds a frame sent to a guest.
	MaxRequest = 1<<20 + 256<<10
	// MaxResponse bounds a frame sent by a guest.
	MaxResponse = 4 << 20
	// MaxData bounds the JSON of an owner's data.
	MaxData = 1 << 20
	// maxDeclaration bounds the encoding of a Declaration.
	maxDeclaration = 192 << 10
	// MaxCallID bounds the length of a call's id.
	MaxCallID = 128
	// MaxStatements bounds the signed statements of one session.
	MaxStatements = 32
	// MaxLinks bounds an identity chain, and so the moves of one capsule.
	MaxLinks = 2048
	// MaxBlobChunk bounds one read or write of sealed storage.
	MaxBlobChunk = 256 << 10
)
