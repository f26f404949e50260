package hub

import (
	"errors"
	"io"
	"io/fs"
	"os"
	"path"
	"slices"
	"sync"
	"sync/atomic"
	"syscall"

	"capsule.example/capsule/runtime/wire"
)

// blobs is the sealed state of one instance.
type blobs struct {
	root         *os.Root
	live, staged string
	quota        int64
	// memory is the guest's, in bytes. It bounds what one commit can write.
	memory atomic.Int64
	// leaving counts the decisions on a transfer that the guest is making.
	leaving atomic.Int32

	mu sync.Mutex
	// sizes is read from the folder when it is first needed.
	sizes     map[wire.ID]int64
	destroyed bool
}

func newBlobs(root *os.Root, id wire.ID, quota int64) *blobs {
	return &blobs{root: root, live: path.Join(blobsDir, id.String()), staged: path.Join(stagedDir, id.String()), quota: quota}
}

// storageError leaves the host's paths out of what a guest or a caller sees.
func storageError(err error) error {
	if _, coded := errors.AsType[*wire.Error](err); err == nil || coded {
		return err
	}
	if errors.Is(err, syscall.ENOSPC) || errors.Is(err, syscall.EDQUOT) {
		return wire.Errorf(wire.Failed, "the host's disk is full").WithHint("its operator must free some space")
	}
	if failure, ok := errors.AsType[*fs.PathError](err); ok {
		err = failure.Err
	}
	return wire.Errorf(wire.Failed, "the host's storage failed: %v", err)
}

func (b *blobs) sizeFor(record instance) { b.memory.Store(int64(record.Resources.MemoryMiB) << 20) }

// largest is the most that callers can bring the state to: they are refused only
// after the commit that fills the quota.
func (b *blobs) largest() int64 { return b.quota + b.memory.Load() }

// limits leave the owner of a full capsule room to write all of it again, as a
// rewind does. A guest that does not ask for that gets it for its tombstone.
func (b *blobs) limits(w wire.Write) (bytes int64, count int) {
	if w.Reserve || b.leaving.Load() > 0 {
		return 2 * b.largest(), 2 * maxBlobs
	}
	return b.quota, maxBlobs
}

// room tells a guest whether to refuse its callers' changes.
func (b *blobs) room() (wire.Room, error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	err := b.measure()
	return wire.Room{Full: total(b.sizes) >= b.quota}, err
}

// measure needs mu.
func (b *blobs) measure() (err error) {
	if b.sizes == nil {
		b.sizes, err = listIDs(b.root, b.live)
	}
	return storageError(err)
}

func (b *blobs) overQuota() error {
	return wire.Errorf(wire.Limit, "the capsule's sealed state would pass its quota of %d bytes in %d blobs", b.quota, maxBlobs).
		WithHint("the host's operator can raise it")
}

func syncDir(root *os.Root, name string) error {
	dir, err := root.Open(name)
	if err != nil {
		return err
	}
	return errors.Join(dir.Sync(), dir.Close())
}

// listIDs returns the sizes of the files in a folder that are named by ids.
func listIDs(root *os.Root, dir string) (map[wire.ID]int64, error) {
	entries, err := fs.ReadDir(root.FS(), dir)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return nil, err
	}
	sizes := map[wire.ID]int64{}
	for _, entry := range entries {
		var id wire.ID
		if info, err := entry.Info(); err == nil && id.UnmarshalText([]byte(entry.Name())) == nil {
			sizes[id] = info.Size()
		}
	}
	return sizes, nil
}

func total(sizes map[wire.ID]int64) (sum int64) {
	for _, size := range sizes {
		sum += size
	}
	return sum
}

func (b *blobs) size() (int64, error) {
	sizes, err := listIDs(b.root, b.live)
	return total(sizes), storageError(err)
}

// openExtent takes a blob that is too short for one that does not exist.
func (b *blobs) openExtent(extent wire.Extent) (*os.File, error) {
	file, err := b.root.Open(path.Join(b.live, extent.Blob.String()))
	if err != nil {
		return nil, err
	}
	if info, err := file.Stat(); err != nil || extent.Size < 0 || info.Size() < extent.Size {
		file.Close()
		return nil, fs.ErrNotExist
	}
	return file, nil
}

func (b *blobs) read(r wire.Read) ([]byte, error) {
	if r.Offset < 0 || r.Size < 0 || r.Size > wire.MaxBlobChunk {
		return nil, wire.Errorf(wire.Invalid, "a read takes up to %d bytes", wire.MaxBlobChunk)
	}
	dir := b.live
	if r.Staged {
		dir = b.staged
	}
	file, err := b.root.Open(path.Join(dir, r.Blob.String()))
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	} else if err != nil {
		return nil, storageError(err)
	}
	defer file.Close()
	data := make([]byte, r.Size)
	n, err := file.ReadAt(data, r.Offset)
	if errors.Is(err, io.EOF) {
		err = nil
	}
	return data[:n], storageError(err)
}

// write syncs once, and the folders too when it starts a blob.
func (b *blobs) write(w wire.Write) error {
	if w.Offset < 0 || len(w.Data) > wire.MaxBlobChunk {
		return wire.Errorf(wire.Invalid, "a write takes up to %d bytes", wire.MaxBlobChunk)
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.destroyed {
		return errNoInstance
	}
	if err := b.measure(); err != nil {
		return err
	}
	size, exists := b.sizes[w.Blob]
	if w.Offset > size {
		return errShortBlob
	}
	end := w.Offset + int64(len(w.Data))
	if bytes, count := b.limits(w); total(b.sizes)-size+end > bytes || !exists && len(b.sizes) >= count {
		return b.overQuota()
	}
	if err := b.store(w); err != nil {
		if b.sizes = nil; !exists {
			// Each try has a new name, so a full disk would use up the count.
			_ = b.root.Remove(path.Join(b.live, w.Blob.String()))
		}
		return storageError(err)
	}
	b.sizes[w.Blob] = end
	return nil
}

var errShortBlob = wire.Errorf(wire.Failed, "a blob is shorter than the place to write at")

func (b *blobs) store(w wire.Write) error {
	flags := os.O_WRONLY
	if w.Offset == 0 {
		flags |= os.O_CREATE
		if err := b.root.MkdirAll(b.live, 0o700); err != nil {
			return err
		}
	}
	file, err := b.root.OpenFile(path.Join(b.live, w.Blob.String()), flags, 0o600)
	if err != nil {
		return err
	}
	defer file.Close()
	size, err := file.Seek(0, io.SeekEnd)
	if err == nil && size < w.Offset {
		return errShortBlob
	} else if err == nil && size > w.Offset {
		err = file.Truncate(w.Offset)
	}
	if err == nil {
		_, err = file.WriteAt(w.Data, w.Offset)
	}
	if err == nil {
		err = file.Sync()
	}
	if err == nil && w.Offset == 0 {
		err = b.syncFolders()
	}
	return err
}

func (b *blobs) syncFolders() error {
	return errors.Join(syncDir(b.root, b.live), syncDir(b.root, blobsDir))
}

// keep does not sync: a blob that comes back after a crash goes the next time.
func (b *blobs) keep(kept []wire.ID) error {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.sizes = nil
	sizes, err := listIDs(b.root, b.live)
	for blob := range sizes {
		if !slices.Contains(kept, blob) {
			err = errors.Join(err, b.root.Remove(path.Join(b.live, blob.String())))
		}
	}
	return storageError(err)
}

// stage stores one blob of a snapshot. An error of data is returned as it is.
func (b *blobs) stage(blob wire.ID, data io.Reader) error {
	if err := b.root.MkdirAll(b.staged, 0o700); err != nil {
		return storageError(err)
	}
	file, err := b.root.OpenFile(path.Join(b.staged, blob.String()), os.O_WRONLY|os.O_CREATE|os.O_TRUNC, 0o600)
	if err != nil {
		return storageError(err)
	}
	_, err = io.Copy(file, data)
	return storageError(errors.Join(err, file.Sync(), file.Close()))
}

func (b *blobs) unstage() error { return storageError(b.root.RemoveAll(b.staged)) }

func (b *blobs) promote() error {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.destroyed {
		return errNoInstance
	}
	b.sizes = nil
	staged, err := listIDs(b.root, b.staged)
	if err == nil {
		err = b.root.MkdirAll(b.live, 0o700)
	}
	for blob := range staged {
		if err == nil {
			err = b.root.Rename(path.Join(b.staged, blob.String()), path.Join(b.live, blob.String()))
		}
	}
	if err == nil {
		err = b.syncFolders()
	}
	return storageError(err)
}

func (b *blobs) destroy() error {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.destroyed = true
	return storageError(errors.Join(b.root.RemoveAll(b.live), b.root.RemoveAll(b.staged)))
}
