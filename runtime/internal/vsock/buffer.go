package vsock

const (
	chunkSize      = 4096 - 16 // with its link, a chunk fits Go's size class of 4096
	maxSpareChunks = 64
)

type chunk struct {
	next *chunk
	data [chunkSize]byte
}

// chunkPool lets connections share their spare memory.
type chunkPool struct {
	first *chunk
	count int
}

func (p *chunkPool) get() *chunk {
	c := p.first
	if c == nil {
		return new(chunk)
	}
	p.first, c.next = c.next, nil
	p.count--
	return c
}

func (p *chunkPool) put(c *chunk) {
	if p.count < maxSpareChunks {
		p.first, c.next = c, p.first
		p.count++
	}
}

// buffer is a queue of bytes that holds no memory while it is empty.
type buffer struct {
	head, tail *chunk
	start      int // of the unread bytes in head
	end        int // of the written bytes in tail
	size       int
}

func (b *buffer) write(data []byte, pool *chunkPool) {
	b.size += len(data)
	for len(data) > 0 {
		if b.tail == nil {
			b.head = pool.get()
			b.tail = b.head
		} else if b.end == chunkSize {
			b.tail.next = pool.get()
			b.tail, b.end = b.tail.next, 0
		}
		n := copy(b.tail.data[b.end:], data)
		b.end += n
		data = data[n:]
	}
}

func (b *buffer) read(into []byte, pool *chunkPool) int {
	total := min(len(into), b.size)
	for done := 0; done < total; {
		n := copy(into[done:total], b.head.data[b.start:])
		done += n
		b.start += n
		if b.start == chunkSize {
			b.dropHead(pool)
		}
	}
	b.size -= total
	if b.size == 0 {
		b.discard(pool)
	}
	return total
}

func (b *buffer) discard(pool *chunkPool) {
	for b.head != nil {
		b.dropHead(pool)
	}
	*b = buffer{}
}

func (b *buffer) dropHead(pool *chunkPool) {
	used := b.head
	b.head, b.start = used.next, 0
	pool.put(used)
}
