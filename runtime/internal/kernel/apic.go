//go:build linux && amd64

package kernel

// The local APIC (SDM vol. 3, "Local APIC Register Address Map").
const (
	lapicEOI          = alias + lapicBase + 0x0b0
	lapicSpurious     = alias + lapicBase + 0x0f0
	lapicLVTTimer     = alias + lapicBase + 0x320
	lapicLVTLINT0     = alias + lapicBase + 0x350
	lapicInitialCount = alias + lapicBase + 0x380
	lapicCurrentCount = alias + lapicBase + 0x390
	lapicDivide       = alias + lapicBase + 0x3e0

	lapicEnable  = 1 << 8
	lvtMasked    = 1 << 16
	divideBy16   = 0b0011
	timerDivisor = 16
	maxCount     = 1<<32 - 1
)

// The I/O APIC (Intel 82093AA data sheet, 3.1 and 3.2).
const (
	ioapicSelect      = alias + ioapicBase + 0x00
	ioapicWindow      = alias + ioapicBase + 0x10
	ioapicRedirection = 0x10 // two registers for each pin
	ioapicPins        = 24
)

// maxAlarm keeps an idle guest's clock in touch with the host's.
const maxAlarm = 10 * second

// timer is the local APIC's one-shot timer.
type timer struct {
	ticksPerMillisecond uint64
	alarm               uint64 // when it will fire, or never
}

func initInterruptControllers() {
	mapDevice(lapicBase)
	mapDevice(ioapicBase)
	store32(lapicSpurious, lapicEnable|vectorSpurious)
	store32(lapicLVTLINT0, lvtMasked) // shuts out an 8259, if there is one
}

// routeInterrupt sends a pin to this CPU, edge-triggered and unmasked.
func routeInterrupt(pin, vector uint32) {
	store32(ioapicSelect, ioapicRedirection+2*pin+1)
	store32(ioapicWindow, 0)
	store32(ioapicSelect, ioapicRedirection+2*pin)
	store32(ioapicWindow, vector)
}

func endOfInterrupt() { store32(lapicEOI, 0) }

// initTimer measures the timer's rate against the clock. An error here makes
// an alarm a little early or late, and does not affect the time.
func initTimer() {
	k.timer = timer{ticksPerMillisecond: timerTicksIn(millisecond, uptime), alarm: never}
	if k.timer.ticksPerMillisecond == 0 {
		halt("the local APIC's timer does not run")
	}
	store32(lapicLVTTimer, vectorTimer)
}

// timerTicksIn returns how far the timer counts while clock advances by interval.
func timerTicksIn(interval uint64, clock func() uint64) uint64 {
	store32(lapicDivide, divideBy16)
	store32(lapicLVTTimer, lvtMasked|vectorTimer)
	store32(lapicInitialCount, maxCount)
	startTime, startCount := sampleTimer(clock)
	endTime, endCount := startTime, startCount
	for endTime-startTime < interval {
		endTime, endCount = sampleTimer(clock)
	}
	store32(lapicInitialCount, 0)
	return (startCount - endCount) * interval / (endTime - startTime)
}

// sampleTimer reads the clock and the timer at one moment. It keeps the
// quickest of several tries, since the host can interrupt any of them.
func sampleTimer(clock func() uint64) (time, count uint64) {
	const tries = 8
	quickest := never
	for range tries {
		before := clock()
		value := load32(lapicCurrentCount)
		if took := clock() - before; took < quickest {
			quickest, time, count = took, before+took/2, uint64(value)
		}
	}
	return time, count
}

// setAlarm makes sure of a timer interrupt by alarm. An earlier one is left as
// it is, because setting the timer costs a VM exit.
func setAlarm(time, alarm uint64) {
	if alarm >= k.timer.alarm {
		return
	}
	delay := min(alarm-time, maxAlarm)
	k.timer.alarm = time + delay
	// Rounded up, so as not to wake just too soon.
	ticks := (delay+microsecond)*k.timer.ticksPerMillisecond/millisecond + 1
	store32(lapicInitialCount, uint32(min(ticks, maxCount)))
}

func timerInterrupt() {
	endOfInterrupt()
	followHostClock()
	forgetAlarm()
}

// forgetAlarm has the scheduler set the timer afresh.
func forgetAlarm() {
	k.timer.alarm = never
	k.scheduler.due = true
}
