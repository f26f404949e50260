package control

import (
	"context"
	"errors"
	"io"
	"net"
	"syscall"
	"time"

	"capsule.example/capsule/runtime/wire"
)

// Client talks to a launcher. It keeps no connection, so it outlives restarts
// of the launcher and is safe for concurrent use. Its errors are *wire.Error.
type Client struct {
	socket string
	// uid is the user that must listen there, if one must.
	uid *int
}

// NewClient returns a client of the launcher that serves the unix socket.
func NewClient(socket string) *Client { return &Client{socket: socket} }

// NewClientOf is NewClient, and refuses a socket of any other user than uid.
// Anyone may make one at its path once a cleaner has removed its folder.
func NewClientOf(socket string, uid int) *Client { return &Client{socket, &uid} }

// PutImage stores an image, once, and returns its measurement.
func (c *Client) PutImage(ctx context.Context, file []byte) (wire.Digest, error) {
	reply, err := c.call(ctx, Request{Op: PutImage, Size: int64(len(file))}, func(conn net.Conn, reply *Reply) (err error) {
		if _, err = conn.Write(file); err == nil {
			*reply, err = wire.ReadFrame[Reply](conn, MaxReplySize)
		}
		return err
	})
	return reply.Measurement, err
}

// HasImage reports whether an intact image with this measurement is stored.
func (c *Client) HasImage(ctx context.Context, measurement wire.Digest) (bool, error) {
	reply, err := c.call(ctx, Request{Op: HasImage, Measurement: measurement}, nil)
	return reply.Found, err
}

// GetImage returns a stored image.
func (c *Client) GetImage(ctx context.Context, measurement wire.Digest) ([]byte, error) {
	var file []byte
	_, err := c.call(ctx, Request{Op: GetImage, Measurement: measurement}, func(conn net.Conn, reply *Reply) (err error) {
		file, err = io.ReadAll(io.LimitReader(conn, reply.Size))
		if err == nil && int64(len(file)) != reply.Size {
			return io.ErrUnexpectedEOF
		}
		return err
	})
	if err != nil {
		return nil, err
	}
	return file, nil
}

// Create makes an instance of a stored image. It starts nothing.
func (c *Client) Create(ctx context.Context, measurement wire.Digest, memoryMiB int) (wire.ID, error) {
	reply, err := c.call(ctx, Request{Op: Create, Measurement: measurement, MemoryMiB: memoryMiB}, nil)
	return reply.Instance, err
}

// Resize stops the instance's guest, and sets the memory of its next ones.
func (c *Client) Resize(ctx context.Context, id wire.ID, memoryMiB int) error {
	_, err := c.call(ctx, Request{Op: Resize, Instance: id, MemoryMiB: memoryMiB}, nil)
	return err
}

// Start boots the instance's guest unless it runs already. It returns once the
// guest has dialled the hub, or has ended. The boot goes on if ctx ends first.
func (c *Client) Start(ctx context.Context, id wire.ID) error {
	_, err := c.call(ctx, Request{Op: Start, Instance: id}, nil)
	return err
}

// Stop ends the instance's guest at once, if it has one. The vTPM is kept.
func (c *Client) Stop(ctx context.Context, id wire.ID) error {
	_, err := c.call(ctx, Request{Op: Stop, Instance: id}, nil)
	return err
}

// Destroy stops the instance and removes it and its vTPM, if they exist.
func (c *Client) Destroy(ctx context.Context, id wire.ID) error {
	_, err := c.call(ctx, Request{Op: Destroy, Instance: id}, nil)
	return err
}

// Info describes an instance.
func (c *Client) Info(ctx context.Context, id wire.ID) (Info, error) {
	reply, err := c.call(ctx, Request{Op: Describe, Instance: id}, nil)
	return reply.Info, err
}

// List returns the ids of all instances, running or not, in order.
func (c *Client) List(ctx context.Context) ([]wire.ID, error) {
	var ids []wire.ID
	_, err := c.call(ctx, Request{Op: List}, func(conn net.Conn, page *Reply) (err error) {
		for ids = page.Instances; page.More; ids = append(ids, page.Instances...) {
			if *page, err = wire.ReadFrame[Reply](conn, MaxReplySize); err != nil {
				return err
			}
		}
		return nil
	})
	if err != nil {
		return nil, err
	}
	return ids, nil
}

// Logs returns the end of the instance's console output, over all its boots,
// as printable ASCII and newlines.
func (c *Client) Logs(ctx context.Context, id wire.ID) (string, error) {
	reply, err := c.call(ctx, Request{Op: Logs, Instance: id}, nil)
	return reply.Text, err
}

// Dial opens a stream to wire.PortSession or wire.PortHost of a running guest.
// It is a *net.UnixConn, so it has CloseWrite. ctx bounds only the dialling.
func (c *Client) Dial(ctx context.Context, id wire.ID, port uint32) (net.Conn, error) {
	conn, _, err := c.exchange(ctx, Request{Op: Dial, Instance: id, Port: port}, nil)
	return conn, err
}

// sequel goes on with an exchange after its first reply.
type sequel func(net.Conn, *Reply) error

func (c *Client) call(ctx context.Context, request Request, then sequel) (Reply, error) {
	conn, reply, err := c.exchange(ctx, request, then)
	if err == nil {
		conn.Close()
	}
	return reply, err
}

func (c *Client) exchange(ctx context.Context, request Request, then sequel) (net.Conn, Reply, error) {
	conn, err := c.connect(ctx)
	if err != nil {
		return nil, Reply{}, unreachable(ctx, err)
	}
	keep := context.AfterFunc(ctx, func() { conn.Close() })
	request.Version = Version
	var reply Reply
	if err = wire.WriteFrame(conn, request); err == nil {
		reply, err = wire.ReadFrame[Reply](conn, MaxReplySize)
	}
	if err == nil && reply.Error == nil && then != nil {
		err = then(conn, &reply)
	}
	if !keep() || err != nil {
		conn.Close()
		return nil, Reply{}, unreachable(ctx, err)
	}
	if reply.Error != nil {
		conn.Close()
		return nil, Reply{}, reply.Error
	}
	return conn, reply, nil
}

// connect waits out a full backlog, which a unix socket reports at once.
func (c *Client) connect(ctx context.Context) (net.Conn, error) {
	for {
		conn, err := new(net.Dialer).DialContext(ctx, "unix", c.socket)
		if err == nil && c.uid != nil {
			if err := checkListener(conn.(*net.UnixConn), *c.uid); err != nil {
				conn.Close()
				return nil, err
			}
		}
		if !errors.Is(err, syscall.EAGAIN) {
			return conn, err
		}
		time.Sleep(10 * time.Millisecond)
	}
}

// unreachable is Unavailable even where the request may have been carried out:
// all but Create can be repeated, and a lost Create leaves only a blank instance.
func unreachable(ctx context.Context, err error) error {
	if ctx.Err() != nil {
		return wire.Errorf(wire.Unavailable, "gave up waiting for the launcher: %v", context.Cause(ctx))
	}
	return wire.Errorf(wire.Unavailable, "the launcher does not answer: %v", err).
		WithHint("start the host again with `capsule host start`")
}

// ReadInstance reads the id with which the launcher begins each stream that a
// guest opens to the hub's socket.
func ReadInstance(stream io.Reader) (id wire.ID, err error) {
	_, err = io.ReadFull(stream, id[:])
	return id, err
}
