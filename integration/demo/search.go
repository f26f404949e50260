package main

import (
	"bytes"
	"encoding/base64"
	"encoding/hex"
	"errors"
	"io"
	"io/fs"
	"net"
	"os"
	"path/filepath"
	"sync"
)

// tap records every byte that passes its relays.
type tap struct {
	mu        sync.Mutex
	listeners []net.Listener
	// streams are kept apart, so that interleaving cannot split a number.
	streams []*recording
}

type recording struct {
	tap   *tap
	bytes []byte
}

func (r *recording) Write(data []byte) (int, error) {
	r.tap.mu.Lock()
	defer r.tap.mu.Unlock()
	r.bytes = append(r.bytes, data...)
	return len(data), nil
}

// relay listens on a loopback port, and passes its connections on to address.
func (t *tap) relay(address string) (port int, err error) {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		return 0, err
	}
	t.listeners = append(t.listeners, listener)
	go func() {
		for near, err := listener.Accept(); err == nil; near, err = listener.Accept() {
			go t.pass(near, address)
		}
	}()
	return listener.Addr().(*net.TCPAddr).Port, nil
}

func (t *tap) pass(near net.Conn, address string) {
	defer near.Close()
	far, err := net.Dial("tcp", address)
	if err != nil {
		return
	}
	defer far.Close()
	var both sync.WaitGroup
	for from, to := range map[net.Conn]net.Conn{near: far, far: near} {
		stream := &recording{tap: t}
		t.mu.Lock()
		t.streams = append(t.streams, stream)
		t.mu.Unlock()
		both.Go(func() {
			_, _ = io.Copy(io.MultiWriter(stream, to), from)
			_ = to.(*net.TCPConn).CloseWrite()
		})
	}
	both.Wait()
}

func (t *tap) recorded() (all []byte) {
	t.mu.Lock()
	defer t.mu.Unlock()
	for _, stream := range t.streams {
		all = append(all, stream.bytes...)
	}
	return all
}

func (t *tap) close() {
	for _, listener := range t.listeners {
		listener.Close()
	}
}

// readAll returns the content of every file under roots.
func readAll(roots ...string) (all []byte, files int, err error) {
	for _, root := range roots {
		err = errors.Join(err, filepath.WalkDir(root, func(path string, entry fs.DirEntry, err error) error {
			var content []byte
			if err == nil && entry.Type().IsRegular() {
				content, err = os.ReadFile(path)
				all, files = append(all, content...), files+1
			}
			// A running host removes files as it goes.
			if errors.Is(err, fs.ErrNotExist) {
				return nil
			}
			return err
		}))
	}
	return all, files, err
}

// holds looks for secret as text, hexadecimal, and base64 at every alignment.
func holds(content []byte, secret string) bool {
	const group = 3
	found := bytes.Contains(content, []byte(secret)) || bytes.Contains(content, hex.AppendEncode(nil, []byte(secret)))
	for skip := range group {
		whole := secret[skip : skip+(len(secret)-skip)/group*group]
		found = found || bytes.Contains(content, base64.StdEncoding.AppendEncode(nil, []byte(whole)))
	}
	return found
}
