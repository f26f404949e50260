//go:build linux

package stress

import (
	"bytes"
	"flag"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"go.etcd.io/bbolt"

	"capsule.example/capsule/integration/internal/harness"
	"capsule.example/capsule/internal/hubapi"
	"capsule.example/capsule/runtime/wire"
)

var (
	guests   = flag.Int("guests", 3, "guests that TestManyGuests runs at once")
	capsules = flag.Int("capsules", 100, "capsules on the large host of TestManyCapsules")
)

// kibibytes reads a figure of a process's memory, which may be hidden from this user.
func kibibytes(pid int, file, name string) int {
	text, _ := os.ReadFile(fmt.Sprintf("/proc/%d/%s", pid, file))
	if match := regexp.MustCompile(`(?m)^` + name + `:\s*(\d+)`).FindSubmatch(text); match != nil {
		return harness.Must(strconv.Atoi(string(match[1])))
	}
	return 0
}

// busy is the processor time of the processes' live threads.
func busy(pids ...int) (total time.Duration) {
	for _, pid := range pids {
		for _, file := range harness.Must(filepath.Glob(fmt.Sprintf("/proc/%d/task/*/schedstat", pid))) {
			var ran int64
			text, _ := os.ReadFile(file)
			_, _ = fmt.Sscan(string(text), &ran)
			total += time.Duration(ran)
		}
	}
	return total
}

func TestManyGuests(t *testing.T) {
	t.Parallel()
	h := harness.NewHome(t, "alice", "shop")
	h.StartHost("local", fmt.Sprint("--memory=", 32**guests), "--idle=3600")
	var declarations string
	for i := range *guests {
		declarations += echoCapsule(fmt.Sprint("c", i))
	}
	h.Write("main.hcl", declarations)
	began := time.Now()
	// It may take longer than the harness would wait.
	if output, err := h.Command("apply", "--yes").CombinedOutput(); err != nil {
		t.Fatalf("%v: %s", err, output)
	}
	t.Logf("installing %d took %v", *guests, time.Since(began))
	survived, qemus, shop := sameGuests(h, "c0"), pidsOf(h, "qemu"), h.Key("shop")
	if len(qemus) != *guests {
		t.Errorf("%d guests run", len(qemus))
	}
	var callers sync.WaitGroup
	began = time.Now()
	for i := range *guests {
		callers.Go(func() { greet(t, reach(h, fmt.Sprint("c", i), shop)) })
	}
	callers.Wait()
	t.Logf("a session and two calls at each, all at once, took %v", time.Since(began))
	survived(t)
	for _, program := range victims {
		total, pids := 0, pidsOf(h, program)
		for _, pid := range pids {
			total += kibibytes(pid, "smaps_rollup", "Pss")
		}
		before := busy(pids...)
		time.Sleep(time.Second)
		t.Logf("%d × %s: %d MiB (PSS), and %v of processor time in an idle second", len(pids), program, total>>10, busy(pids...)-before)
	}
}

// foldersOf finds an instance's folders at the hub and the launcher.
func foldersOf(host harness.Host, instance wire.ID) []string {
	return []string{filepath.Join(host.Dir, "hub", "blobs", instance.String()), filepath.Join(host.Dir, "launcher", "instances", instance.String())}
}

func diskUsed(t *testing.T, dirs ...string) (blocks, content int64) {
	for _, dir := range dirs {
		check(t, filepath.Walk(dir, func(_ string, info fs.FileInfo, err error) error {
			if err != nil {
				return err
			}
			if blocks += info.Sys().(*syscall.Stat_t).Blocks * 512; !info.IsDir() {
				content += info.Size()
			}
			return nil
		}))
	}
	return blocks, content
}

// clone copies a capsule's rows and folders on a stopped host, under new ids and
// names of the same length. A copy can be listed, but not called.
func clone(t *testing.T, host harness.Host, original hubapi.Capsule, count int) {
	db := harness.Must(bbolt.Open(filepath.Join(host.Dir, "hub", "records.db"), 0o600, nil))
	defer db.Close()
	type row struct{ bucket, key, value string }
	var rows []row
	check(t, db.View(func(tx *bbolt.Tx) error {
		return tx.ForEach(func(bucket []byte, b *bbolt.Bucket) error {
			return b.ForEach(func(key, value []byte) error {
				if bytes.Contains(key, original.Instance[:]) || bytes.Contains(key, original.Ref.ID[:]) || bytes.Contains(key, []byte(original.Name)) {
					rows = append(rows, row{string(bucket), string(key), string(value)})
				}
				return nil
			})
		})
	}))
	folders := foldersOf(host, original.Instance)
	check(t, db.Update(func(tx *bbolt.Tx) error {
		for i := range count {
			instance, id := wire.NewID(), wire.NewID()
			renew := strings.NewReplacer(
				string(original.Instance[:]), string(instance[:]), string(original.Ref.ID[:]), string(id[:]),
				original.Name, fmt.Sprintf("c%0*d", len(original.Name)-1, i))
			for _, r := range rows {
				check(t, tx.Bucket([]byte(r.bucket)).Put([]byte(renew.Replace(r.key)), []byte(renew.Replace(r.value))))
			}
			for _, folder := range folders {
				check(t, os.CopyFS(filepath.Join(filepath.Dir(folder), instance.String()), os.DirFS(folder)))
			}
		}
		return nil
	}))
}

// survey starts the stopped host some times, and logs the median costs. Processor
// time is that of launcher and hub, and says more than wall time on a busy machine.
func survey(t *testing.T, h *harness.Home, name string, installed int) {
	const times = 3
	steps, walls, works := []string{"start", "wake and call", "call", "list"}, map[string][]time.Duration{}, map[string][]time.Duration{}
	var memory int
	for range times {
		var host harness.Host
		measure := func(step string, do func()) {
			began, before := time.Now(), busy(host.LauncherPID, host.HubPID)
			do()
			walls[step], works[step] = append(walls[step], time.Since(began)), append(works[step], busy(host.LauncherPID, host.HubPID)-before)
		}
		measure("start", func() { host = h.StartHost("local") })
		config, control := reach(h, name, h.Key("shop")), operate(t, h, host)
		measure("wake and call", func() { greet(t, config) })
		measure("call", func() { greet(t, config) })
		memory = kibibytes(host.HubPID, "status", "VmRSS") + kibibytes(host.LauncherPID, "status", "VmRSS")
		measure("list", func() {
			if listed, err := control.List(t.Context()); err != nil || len(listed) != installed {
				t.Fatalf("%d of %d capsules are listed: %v", len(listed), installed, err)
			}
		})
		h.OK("host", "stop")
	}
	for _, step := range steps {
		slices.Sort(walls[step])
		slices.Sort(works[step])
		t.Logf("%d capsules, %s: %v, of processor time %v", installed, step, walls[step][times/2], works[step][times/2])
	}
	t.Logf("%d capsules: launcher and hub hold %d MiB before the listing", installed, memory>>10)
}

func TestManyCapsules(t *testing.T) {
	t.Parallel()
	const name = "original"
	h := harness.NewHome(t, "alice", "shop")
	host := h.StartHost("local", "--driver=process")
	h.Apply(strings.Replace(echoCapsule(name), "{", "{\n  accept_process = true", 1))
	original := describe(t, h, operate(t, h, host), name)
	h.OK("host", "stop")
	survey(t, h, name, 1)
	folders := foldersOf(host, original.Instance)
	blocks, content := diskUsed(t, folders...)
	t.Logf("a sleeping capsule takes %d bytes of disk, for %d bytes in files", blocks, content)
	if content > 64<<10 {
		t.Errorf("a sleeping capsule has %d bytes in %q", content, folders)
	}

	before, _ := diskUsed(t, host.Dir)
	clone(t, host, original, *capsules-1)
	after, _ := diskUsed(t, host.Dir)
	t.Logf("each further capsule takes %d bytes of disk, with its records", (after-before)/int64(*capsules-1))
	survey(t, h, name, *capsules)
}
