package hub

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/fnv"
	"os"
)

// The layout of a bbolt file, from its package internal/common.
const (
	boltMagic   = 0xED0CDAED
	boltVersion = 2

	branchPage, leafPage, freelistPage = 0x01, 0x02, 0x10
	bucketFlag                         = 0x01
	// longFreelist is the count of a freelist whose first entry is its length.
	longFreelist = 0xFFFF

	metaPages        = 2
	pageHeaderSize   = 16
	elementSize      = 16
	bucketHeaderSize = 16
	pageIDSize       = 8
	checksumSize     = 8
	maxTreeDepth     = 64
)

var boltOrder = binary.NativeEndian

type pageHeader struct {
	ID           uint64
	Flags, Count uint16
	Overflow     uint32
}

type boltMeta struct {
	Magic, Version, PageSize, Flags               uint32
	Root, Sequence, Freelist, Pages, Tx, Checksum uint64
}

// boltFile is the content of a bbolt file at its last commit.
type boltFile struct {
	tx      int
	buckets map[string]map[string][]byte
}

// parseBolt reads a file that may be damaged, and fails unless bbolt can safely
// use it. bbolt trusts its pages: on a bad one it panics, faults or loops for
// ever, and so does its own Check.
func parseBolt(content []byte) (boltFile, error) {
	meta, err := newestMeta(content)
	if err != nil {
		return boltFile{}, err
	}
	if meta.Pages > uint64(len(content))/uint64(meta.PageSize) {
		return boltFile{}, errors.New("it is cut short")
	}
	p := &boltPages{content: content, size: uint64(meta.PageSize), used: make([]bool, meta.Pages)}
	file := boltFile{tx: int(meta.Tx), buckets: map[string]map[string][]byte{}}
	err = p.walkTree(meta.Root, func(isBucket bool, name, value []byte) error {
		if !isBucket || len(value) < bucketHeaderSize {
			return errors.New("a bucket is malformed")
		}
		rows := map[string][]byte{}
		file.buckets[string(name)] = rows
		return p.walkBucket(value, func(isBucket bool, key, value []byte) error {
			if rows[string(key)] = value; isBucket {
				return errors.New("a row is marked as a bucket")
			}
			return nil
		})
	})
	if err == nil {
		err = p.checkFreelist(meta.Freelist)
	}
	return file, err
}

// newestMeta also takes one intact meta page beside a torn one, as bbolt does.
func newestMeta(content []byte) (boltMeta, error) {
	read := func(offset int) (meta boltMeta, intact bool) {
		data := content[min(offset+pageHeaderSize, len(content)):]
		size, err := binary.Decode(data, boltOrder, &meta)
		if err != nil || meta.Magic != boltMagic || meta.Version != boltVersion || meta.PageSize < uint32(pageHeaderSize+size) {
			return meta, false
		}
		sum := fnv.New64a()
		sum.Write(data[:size-checksumSize])
		return meta, sum.Sum64() == meta.Checksum
	}
	first, firstIntact := read(0)
	pageSize := os.Getpagesize()
	if firstIntact {
		pageSize = int(first.PageSize)
	}
	second, secondIntact := read(pageSize)
	switch {
	case secondIntact && (!firstIntact || second.Tx > first.Tx):
		return second, nil
	case firstIntact:
		return first, nil
	}
	return first, errors.New("it has no intact header")
}

// boltPages hands out each page of a file once, so that no walk can loop.
type boltPages struct {
	content []byte
	size    uint64
	used    []bool
}

func (p *boltPages) use(id uint64) error {
	if id < metaPages || id >= uint64(len(p.used)) || p.used[id] {
		return fmt.Errorf("page %d is out of range, or used twice", id)
	}
	p.used[id] = true
	return nil
}

// take returns a page with its overflow.
func (p *boltPages) take(id uint64) ([]byte, error) {
	if err := p.use(id); err != nil {
		return nil, err
	}
	header := headerOf(p.content[id*p.size:])
	if header.ID != id {
		return nil, fmt.Errorf("page %d holds something else", id)
	}
	for i := range uint64(header.Overflow) {
		if err := p.use(id + 1 + i); err != nil {
			return nil, err
		}
	}
	return p.content[id*p.size:][:(1+uint64(header.Overflow))*p.size], nil
}

// headerOf gives the zero header, which no check accepts, for too few bytes.
func headerOf(page []byte) (header pageHeader) {
	_, _ = binary.Decode(page, boltOrder, &header)
	return header
}

type visitRow func(isBucket bool, key, value []byte) error

// treeWalk visits the rows of one tree, and checks that a search would find each.
type treeWalk struct {
	pages *boltPages
	visit visitRow
	// last is the key visited last, and least the least that the next may be.
	last, least []byte
}

func (p *boltPages) walkBucket(value []byte, visit visitRow) error {
	if root := boltOrder.Uint64(value); root != 0 {
		return p.walkTree(root, visit)
	}
	inline := value[bucketHeaderSize:]
	if headerOf(inline).Flags != leafPage {
		return errors.New("a small bucket is malformed")
	}
	return (&treeWalk{pages: p, visit: visit}).page(inline, 0)
}

func (p *boltPages) walkTree(root uint64, visit visitRow) error {
	return (&treeWalk{pages: p, visit: visit}).descend(root, 0)
}

func (w *treeWalk) descend(id uint64, depth int) error {
	page, err := w.pages.take(id)
	if err != nil {
		return err
	}
	return w.page(page, depth)
}

func (w *treeWalk) page(page []byte, depth int) error {
	header := headerOf(page)
	malformed := func() error { return fmt.Errorf("page %d is malformed", header.ID) }
	isLeaf := header.Flags == leafPage
	if !isLeaf && (header.Flags != branchPage || header.Count == 0) || depth > maxTreeDepth || len(page) < pageHeaderSize+int(header.Count)*elementSize {
		return malformed()
	}
	for i := range int(header.Count) {
		// A leaf's element is flags, offset, key size and value size. A branch's
		// is offset, key size and child page. An offset counts from its element.
		element := page[pageHeaderSize+i*elementSize:]
		word := func(n int) uint64 { return uint64(boltOrder.Uint32(element[4*n:])) }
		offset, keySize, valueSize := word(0), word(1), uint64(0)
		if isLeaf {
			offset, keySize, valueSize = word(1), word(2), word(3)
		}
		if offset+keySize+valueSize > uint64(len(element)) {
			return malformed()
		}
		key := element[offset:][:keySize]
		if bytes.Compare(key, w.last) <= 0 || bytes.Compare(key, w.least) < 0 {
			return malformed()
		}
		var err error
		if isLeaf {
			w.last, err = key, w.visit(word(0)&bucketFlag != 0, key, element[offset+keySize:][:valueSize])
		} else {
			w.least = key
			err = w.descend(boltOrder.Uint64(element[elementSize-pageIDSize:]), depth+1)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// checkFreelist comes last: a free page that is in use would be overwritten.
func (p *boltPages) checkFreelist(id uint64) error {
	page, err := p.take(id)
	if err != nil {
		return err
	}
	header, free := headerOf(page), page[pageHeaderSize:]
	count := uint64(header.Count)
	if count == longFreelist {
		count, free = boltOrder.Uint64(free), free[pageIDSize:]
	}
	if header.Flags != freelistPage || count > uint64(len(free)/pageIDSize) {
		return errors.New("its list of free pages is malformed")
	}
	for i := range count {
		if err := p.use(boltOrder.Uint64(free[i*pageIDSize:])); err != nil {
			return err
		}
	}
	return nil
}
