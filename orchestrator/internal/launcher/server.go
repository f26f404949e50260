//go:build linux

package launcher

import (
	"context"
	"errors"
	"io"
	"net"
	"strconv"
	"strings"
	"time"
	"unicode"

	"capsule.example/capsule/internal/image"
	"capsule.example/capsule/orchestrator/internal/diskfull"
	"capsule.example/capsule/orchestrator/internal/launcher/control"
	"capsule.example/capsule/runtime/wire"
)

const (
	// maxRequests bounds the requests in progress. Streams are bounded by their guests.
	maxRequests = 1024
	// ioTimeout is how long the hub may take over a request, a reply or an image.
	ioTimeout   = time.Minute
	acceptPause = 50 * time.Millisecond
)

// Serve answers the hub on a unix listener, which it closes. It returns nil
// after Close. Whoever can connect is the hub: the socket's mode must see to that.
func (l *Launcher) Serve(listener net.Listener) error {
	defer listener.Close()
	defer context.AfterFunc(l.ctx, func() { listener.Close() })()
	requests := make(slots, maxRequests)
	for requests.take(l.ctx) == nil {
		conn, err := listener.Accept()
		if err != nil {
			requests.give()
			if l.ctx.Err() != nil {
				break
			}
			if errors.Is(err, net.ErrClosed) {
				return err
			}
			l.log.Warn("could not accept the hub's connection", "cause", err) // such as for want of descriptors
			time.Sleep(acceptPause)
			continue
		}
		hub, ok := conn.(*net.UnixConn)
		if !ok {
			conn.Close()
			return errors.New("a launcher serves only a unix socket")
		}
		if !l.spawn(func() { l.serveConn(hub, requests.give) }) {
			hub.Close()
		}
	}
	return nil
}

func (l *Launcher) serveConn(hub *net.UnixConn, answered func()) {
	defer hub.Close()
	defer context.AfterFunc(l.ctx, func() { hub.Close() })()
	relay := l.serveRequest(hub)
	answered()
	if relay != nil {
		relay()
	}
}

// serveRequest returns what is left to do if the connection has become a stream.
func (l *Launcher) serveRequest(hub *net.UnixConn) (relayStream func()) {
	_ = hub.SetReadDeadline(time.Now().Add(ioTimeout))
	request, err := wire.ReadFrame[control.Request](hub, control.MaxRequestSize)
	if err == nil && request.Version != control.Version {
		err = wire.Errorf(wire.Invalid, "the hub speaks version %d and its launcher version %d", request.Version, control.Version).
			WithHint("restart the host")
	}
	if err != nil {
		l.reply(hub, control.Reply{}, err)
		return nil
	}

	var reply control.Reply
	switch id := request.Instance; request.Op {
	case control.Dial:
		b, guest, err := l.dial(id, request.Port)
		if l.reply(hub, reply, err); err != nil {
			return nil
		}
		_ = hub.SetDeadline(time.Time{})
		return func() { relay(b.ctx, hub, guest) }
	case control.PutImage, control.HasImage, control.GetImage, control.Create, control.Resize:
		l.serveImageRequest(hub, request)
		return nil
	case control.List:
		reply.Instances, err = l.instances.list()
		for ; len(reply.Instances) > control.MaxListPage; reply.Instances = reply.Instances[control.MaxListPage:] {
			l.reply(hub, control.Reply{Instances: reply.Instances[:control.MaxListPage], More: true}, nil)
		}
	case control.Start:
		err = l.start(id)
	case control.Stop:
		err = l.stop(id)
	case control.Destroy:
		err = l.destroy(id)
	case control.Describe:
		reply.Info, err = l.info(id)
	case control.Sample:
		reply.Sample, err = l.sample(id)
	case control.EndFrozen:
		err = l.endFrozen(id, request.Symptom)
	case control.CheckHealth:
		reply.Health = l.health()
	case control.Logs:
		reply.Text, err = l.logs(id)
	default:
		err = wire.Errorf(wire.Invalid, "the launcher has no operation %q", request.Op)
	}
	l.reply(hub, reply, err)
	return nil
}

// serveImageRequest serves the requests that hold a whole image in memory.
func (l *Launcher) serveImageRequest(hub *net.UnixConn, request control.Request) {
	if request.Size < 0 || request.Size > image.MaxSize {
		l.reply(hub, control.Reply{}, wire.Errorf(wire.Limit, "an image of %d bytes is over the limit of %d", request.Size, image.MaxSize))
		return
	}
	if l.imageSlots.take(l.ctx) != nil {
		return
	}
	defer l.imageSlots.give()

	var reply control.Reply
	var file []byte
	var err error
	switch request.Op {
	case control.PutImage:
		reply.Measurement, err = l.receiveImage(hub, request.Size)
	case control.HasImage:
		reply.Found, err = l.images.has(request.Measurement)
	case control.GetImage:
		file, err = l.images.get(request.Measurement)
		reply.Size = int64(len(file))
	case control.Create:
		reply.Instance, err = l.create(request.Measurement, request.MemoryMiB)
	case control.Resize:
		err = l.resize(request.Instance, request.MemoryMiB)
	}
	l.reply(hub, reply, err)
	if len(file) > 0 {
		_, _ = hub.Write(file) // the hub notices an image that is cut short
	}
}

func (l *Launcher) receiveImage(hub *net.UnixConn, size int64) (wire.Digest, error) {
	l.reply(hub, control.Reply{}, nil)
	_ = hub.SetReadDeadline(time.Now().Add(ioTimeout))
	file := make([]byte, size)
	if _, err := io.ReadFull(hub, file); err != nil {
		return wire.Digest{}, wire.Errorf(wire.Invalid, "the image was cut short")
	}
	return l.images.put(file)
}

// reply hangs up on a hub that does not take the reply.
func (l *Launcher) reply(hub *net.UnixConn, reply control.Reply, err error) {
	if err != nil {
		reply = control.Reply{Error: l.public(err)}
	}
	_ = hub.SetWriteDeadline(time.Now().Add(ioTimeout))
	if wire.WriteFrame(hub, reply) != nil {
		hub.Close()
	}
}

// maxErrorText bounds an error, which may quote libvirt, QEMU or swtpm.
const maxErrorText = 1000

// public is err as the hub, and whoever the hub tells, may see it: without the
// launcher's paths, and with nothing that could steer a terminal.
func (l *Launcher) public(err error) *wire.Error {
	var pairs []string
	for _, dir := range []string{l.config.Dir, l.config.RuntimeDir} {
		quoted := strconv.Quote(dir)
		pairs = append(pairs, dir, "LAUNCHER", quoted[1:len(quoted)-1], "LAUNCHER")
	}
	clean := func(text string) string {
		text = strings.NewReplacer(pairs...).Replace(text)
		text = strings.Join(strings.FieldsFunc(text, func(r rune) bool { return r == ' ' || !unicode.IsPrint(r) }), " ")
		return strings.ToValidUTF8(text[:min(len(text), maxErrorText)], "")
	}
	e := wire.AsError(diskfull.Explain(err))
	return &wire.Error{Code: e.Code, Message: clean(e.Message), Hint: clean(e.Hint)}
}
