//go:build linux && amd64

package main

import (
	"bytes"
	"crypto/rand"
	"crypto/sha256"
	"fmt"
	"os"
	"runtime"
	"runtime/debug"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"capsule.example/capsule/runtime/internal/platform"
)

var started = time.Now()

// queries each answer with one line.
var queries = map[string]func() string{
	"pages":       walkPageTables,
	"map-exec":    mapExecutable,
	"threads":     churnThreads,
	"descriptors": churnDescriptors,
	"stress":      stress,
	"recover":     recoverFromFaults,
	"release":     releaseMemory,
	"deadlines":   deadlines,
	"random":      rand.Text,
	"environment": func() string { return fmt.Sprint(os.Args, os.Environ()) },
	"time":        func() string { return fmt.Sprint(time.Now().UnixNano(), int64(time.Since(started))) },
	"sleep":       func() string { time.Sleep(2 * time.Second); return "awake" },
	"controls":    func() string { return "a\ncapsule: halted: \x1b[2J" },
	"memory": func() string {
		debug.FreeOSMemory()
		var stats runtime.MemStats
		runtime.ReadMemStats(&stats)
		used, total := platform.Memory()
		return fmt.Sprint(used, total, stats.HeapAlloc, stats.Mallocs, debug.SetMemoryLimit(-1))
	},
	"busy": func() string {
		go func() {
			for sum := [sha256.Size]byte{}; ; {
				sum = sha256.Sum256(sum[:])
			}
		}()
		return "busy"
	},
}

// churnThreads ends many more threads than the kernel has slots.
func churnThreads() string {
	const rounds, atOnce = 40, 10
	var ended atomic.Int32
	for range rounds {
		var locked, done sync.WaitGroup
		locked.Add(atOnce)
		for range atOnce {
			done.Go(func() {
				runtime.LockOSThread() // the thread ends with the goroutine
				locked.Done()
				locked.Wait()
				ended.Add(1)
			})
		}
		done.Wait()
	}
	return fmt.Sprint(ended.Load(), " threads")
}

func churnDescriptors() string {
	var fd uintptr
	for range 100 {
		var errno syscall.Errno
		if fd, _, errno = syscall.RawSyscall(syscall.SYS_EVENTFD2, 0, 0, 0); errno != 0 {
			return errno.Error()
		}
		check(syscall.Close(int(fd)))
	}
	return fmt.Sprint("second close: ", syscall.Close(int(fd)))
}

// stress collects garbage while goroutines spin without a call, which only a
// signal can interrupt, and while others hold vector registers.
func stress() string {
	var stop, corrupt atomic.Bool
	var all sync.WaitGroup
	all.Go(func() {
		for !stop.Load() {
		}
	})
	for id := range uint64(2) {
		all.Go(func() {
			for !stop.Load() {
				if spinOnVector(id+1, 500_000) != id+1 {
					corrupt.Store(true)
				}
				runtime.Gosched() // assembly cannot be preempted
			}
		})
	}
	var kept [64][]byte
	for i := range 1500 { // 47 MiB in all
		slot := &kept[i%len(kept)]
		if *slot != nil && bytes.Count(*slot, (*slot)[:1]) != len(*slot) {
			corrupt.Store(true)
		}
		*slot = bytes.Repeat([]byte{byte(i)}, 32<<10)
	}
	stop.Store(true)
	all.Wait()
	var stats runtime.MemStats
	runtime.ReadMemStats(&stats)
	return fmt.Sprintf("corrupt=%t collected=%t", corrupt.Load(), stats.NumGC > 2)
}

var (
	nowhere *int
	zero    int
)

func recoverFromFaults() string {
	try := func(fault func()) (message string) {
		defer func() { message = fmt.Sprint(recover()) }()
		fault()
		return ""
	}
	return try(func() { zero = *nowhere }) + "; " + try(func() { zero = 1 / zero })
}

// releaseMemory reports how far use rises with a mapping, how far it stays up
// after, and whether the reused pages come back clean.
func releaseMemory() string {
	const size = 4 << 20
	before, _ := platform.Memory()
	memory, err := syscall.Mmap(-1, 0, size, syscall.PROT_READ|syscall.PROT_WRITE, syscall.MAP_ANON|syscall.MAP_PRIVATE)
	check(err)
	for i := range memory {
		memory[i] = 1
	}
	during, _ := platform.Memory()
	check(syscall.Madvise(memory, syscall.MADV_DONTNEED))
	clean := bytes.Count(memory, []byte{0}) == size
	check(syscall.Munmap(memory))
	after, _ := platform.Memory()
	return fmt.Sprintf("rose=%dMiB stayed=%dMiB clean=%t", (during-before)>>20, (after-before)>>20, clean)
}
