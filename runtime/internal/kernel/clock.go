//go:build linux && amd64

package kernel

import (
	"math/bits"
	"syscall"
)

// Times and durations are in nanoseconds.
const (
	microsecond = 1000
	millisecond = 1000 * microsecond
	second      = 1000 * millisecond
	never       = ^uint64(0)

	// hostCheckInterval is how long the guest runs without a look at the RTC.
	hostCheckInterval = 50 * millisecond
	// maxHold is the furthest that the clock waits for the host to catch up.
	// Beyond it the host's clock was set back, and the wall clock follows.
	maxHold = 2 * second
)

// clock takes its fine steps from the CPU's counter, which drifts and stops
// while the guest is paused. It takes its seconds from the RTC, which does
// neither.
type clock struct {
	kvmclock    uint64 // the address of KVM's or Xen's pvclock, or 0
	tscAtBoot   uint64
	tscPeriod   uint64 // nanoseconds a tick, with 32 bits of fraction
	correction  int64  // from uptime to monotonic time
	latest      uint64 // the last monotonic time given out
	epoch       uint64 // from monotonic time to Unix time
	unknown     uint64 // how much of the RTC's second at boot may still be missing from epoch
	lastChecked uint64 // the uptime at the last look at the RTC
}

func initClock() {
	c := &k.clock
	if k.xen.present {
		c.kvmclock = addressOf(&at[sharedInfo](k.xen.sharedInfo).time)
	} else {
		checkRTC()
		c.kvmclock = startKVMClock()
	}
	if c.kvmclock == 0 {
		c.tscPeriod, c.tscAtBoot = measureTSCPeriod(), rdtsc()
	}
	c.epoch, c.unknown = readRTC()-now(), second
}

// uptime is the time for which the guest has run, by its own count.
func uptime() uint64 {
	c := &k.clock
	if c.kvmclock != 0 {
		return readKVMClock(c.kvmclock)
	}
	return multiplyFraction(rdtsc()-c.tscAtBoot, c.tscPeriod)
}

// multiplyFraction returns n * fraction / 2^32.
func multiplyFraction(n, fraction uint64) uint64 {
	high, low := bits.Mul64(n, fraction)
	return high<<32 | low>>32
}

// now is the monotonic time. It includes pauses.
func now() uint64 { return k.clock.monotonic(uptime()) }

func (c *clock) monotonic(uptime uint64) uint64 {
	c.latest = max(c.latest, uptime+uint64(c.correction))
	return c.latest
}

func followHostClock() {
	c := &k.clock
	before := uptime()
	if before-c.lastChecked < hostCheckInterval {
		return
	}
	if c.kvmclock == 0 {
		growEmulatorsTLB()
	}
	rtc := readRTC()
	c.lastChecked = uptime()
	if c.correct(before, rtc, c.lastChecked) {
		forgetAlarm()
	}
}

// correct makes the least change by which the clock agrees with an RTC that
// read rtc, in whole seconds, at some moment between two uptimes.
func (c *clock) correct(before, rtc, after uint64) (changed bool) {
	toUnix := c.epoch + uint64(c.correction)
	behind := int64(rtc - (after + toUnix))
	ahead := int64(before + toUnix - (rtc + second))
	switch {
	case behind > 0:
		// Learning when the RTC ticks must not cut sleeps short.
		learned := min(uint64(behind), c.unknown)
		c.epoch, c.unknown = c.epoch+learned, c.unknown-learned
		c.correction += behind - int64(learned)
	case ahead > maxHold:
		c.epoch -= uint64(ahead)
	case ahead > 0:
		c.correction -= ahead
	default:
		return false
	}
	return true
}

func clockGettime(id int32, result uint64) uint64 {
	const (
		clockRealtime  = 0
		clockMonotonic = 1
	)
	followHostClock()
	time := now()
	switch id {
	case clockRealtime:
		time += k.clock.epoch
	case clockMonotonic:
	default:
		return failure(syscall.EINVAL)
	}
	*at[syscall.Timespec](result) = syscall.Timespec{Sec: int64(time / second), Nsec: int64(time % second)}
	return 0
}

func nanosecondsAt(timespec uint64) uint64 {
	t := at[syscall.Timespec](timespec)
	return uint64(t.Sec)*second + uint64(t.Nsec)
}
