//go:build linux && amd64

package kernel

import (
	"slices"
	"testing"
	"time"
	"unsafe"
)

func TestStructuresMatchTheHardware(t *testing.T) {
	for name, size := range map[string][2]uintptr{
		"frame":         {unsafe.Sizeof(frame{}), 1024},
		"TSS":           {unsafe.Sizeof(taskState{}), 104},
		"gate":          {unsafe.Sizeof(gate{}), 16},
		"siginfo":       {unsafe.Sizeof(siginfo{}), 128},
		"uc_sigmask":    {unsafe.Offsetof(ucontext{}.mask), 296},
		"tsc_shift":     {unsafe.Offsetof(pvclock{}.tscShift), 28},
		"memmap_paddr":  {unsafe.Offsetof(hvmStartInfo{}.memmapPaddr), 40},
		"image address": {imageStart, 0x110000},
	} {
		if size[0] != size[1] {
			t.Errorf("%s: %d, want %d", name, size[0], size[1])
		}
	}
	if size := unsafe.Sizeof(thread{}); size > pageSize {
		t.Errorf("a thread of %d bytes does not fit its page", size)
	}
}

func TestDaysSince1970(t *testing.T) {
	for day := time.Date(2000, 1, 1, 0, 0, 0, 0, time.UTC); day.Year() < 2100; day = day.AddDate(0, 0, 1) {
		if got := daysSince1970(uint64(day.Year()), uint64(day.Month()), uint64(day.Day())); int64(got) != day.Unix()/86400 {
			t.Fatalf("%v is day %d", day, got)
		}
	}
}

func TestPVClock(t *testing.T) {
	const hour = 3600 * second
	for ticksPerSecond, p := range map[uint64]pvclock{
		500e6: {tscShift: 2, tscToSystemMul: 1 << 31},
		2e9:   {tscShift: 0, tscToSystemMul: 1 << 31},
		4e9:   {tscShift: -1, tscToSystemMul: 1 << 31},
	} {
		p.tscTimestamp, p.systemTime = 12345, 77
		if got := p.timeAt(p.tscTimestamp + 3600*ticksPerSecond); got != hour+77 {
			t.Errorf("at %d Hz an hour is %d ns", ticksPerSecond, got-77)
		}
		if got := p.timeAt(p.tscTimestamp - 1); got != 77 {
			t.Errorf("a counter behind the stamp gives %d ns", got)
		}
	}
}

// A day with a counter that is 2% out, a pause, and a host that is set back.
func TestClockTracksTheRTC(t *testing.T) {
	const step = 730 * millisecond
	for _, percent := range []uint64{98, 100, 102} {
		host, uptime, previous := uint64(1_800_000_000*second), uint64(0), uint64(0)
		c := clock{epoch: host}
		for i := range 120_000 {
			host, uptime = host+step, uptime+step*percent/100
			switch i {
			case 1000:
				host += 3600 * second
			case 2000:
				host -= 600 * second
			}
			c.correct(uptime, host/second*second, uptime)
			monotonic := c.monotonic(uptime)
			if off := int64(monotonic + c.epoch - host); monotonic < previous || off > second || off < -second {
				t.Fatalf("rate %d%%, step %d: off by %d ns; monotonic went from %d to %d", percent, i, off, previous, monotonic)
			}
			previous = monotonic
		}
	}
}

func TestParseDevices(t *testing.T) {
	got := parseDevices("x@0x200:1 virtio_mmio.device=512@0xfeb00e00:12 virtio_mmio.device=512@0xfeb00e01:5 virtio_mmio.device=@:")
	if want := []Device{{0xfeb00e00, 12}}; !slices.Equal(got, want) {
		t.Errorf("got %v, want %v", got, want)
	}
}

func FuzzParseDevices(f *testing.F) {
	f.Add("a=b virtio_mmio.device=512@0xfeb00e00:12")
	f.Fuzz(func(t *testing.T, line string) {
		for _, d := range parseDevices(line) {
			if pageDown(d.base) != pageDown(d.base+virtioRegistersSize-1) {
				t.Errorf("the registers at %#x leave the page that is mapped for them", d.base)
			}
		}
	})
}
