//go:build linux && amd64

package kernel

// The MC146818 real-time clock, which the hypervisor sets to the host's UTC.
const (
	rtcIndexPort = 0x70
	rtcDataPort  = 0x71

	rtcSeconds = 0
	rtcMinutes = 2
	rtcHours   = 4
	rtcDay     = 7
	rtcMonth   = 8
	rtcYear    = 9
	rtcA       = 10
	rtcB       = 11
	rtcC       = 12
	rtcD       = 13

	rtcDivider32kHz   = 0b010 << 4 // in A, beside the periodic rate
	rtc24Hour         = 1 << 1     // in B
	rtcPeriodicEnable = 1 << 6     // in B
	rtcPeriodicFlag   = 1 << 6     // in C, cleared by reading
	rtcValidTime      = 1 << 7     // D, in full
	rtcRate1024Hz     = 6
	rtcFirstYear      = 2000
)

func rtcRead(register uint8) uint8 {
	outb(rtcIndexPort, register)
	return inb(rtcDataPort)
}

func rtcWrite(register, value uint8) {
	outb(rtcIndexPort, register)
	outb(rtcDataPort, value)
}

func rtcReadBCD(register uint8) uint64 {
	value := uint64(rtcRead(register))
	return value/16*10 + value%16
}

func checkRTC() {
	if rtcRead(rtcD) != rtcValidTime {
		halt("the machine has no real-time clock")
	}
	rtcWrite(rtcB, rtc24Hour)
}

// readRTC returns the Unix time in nanoseconds, cut to whole seconds.
func readRTC() uint64 {
	if k.xen.present {
		return readXenWallClock()
	}
	for {
		seconds := rtcReadBCD(rtcSeconds)
		days := daysSince1970(rtcFirstYear+rtcReadBCD(rtcYear), rtcReadBCD(rtcMonth), rtcReadBCD(rtcDay))
		minutes := (days*24+rtcReadBCD(rtcHours))*60 + rtcReadBCD(rtcMinutes)
		if rtcReadBCD(rtcSeconds) == seconds { // else the fields may be of two moments
			return (minutes*60 + seconds) * second
		}
	}
}

// daysSince1970 counts years from March, which puts the leap day last.
func daysSince1970(year, month, day uint64) uint64 {
	const (
		march            = 3
		daysInFiveMonths = 153 // 31, 30, 31, 30, 31, and so again from August
		daysBefore1970   = 719468
	)
	if month < march {
		year, month = year-1, month+12
	}
	leapDays := year/4 - year/100 + year/400
	dayOfYear := (daysInFiveMonths*(month-march)+2)/5 + day - 1
	return year*365 + leapDays + dayOfYear - daysBefore1970
}

// measureTSCPeriod times the CPU's counter against the RTC, the only device
// here of a known rate. It returns nanoseconds a tick, times 2^32.
func measureTSCPeriod() uint64 {
	// Waiting for the RTC's seconds is slow. So first try the rate that the
	// counter has if the local APIC runs at QEMU's 1 GHz.
	const sampleTicks = 4 << 20
	guess := timerTicksIn(sampleTicks, rdtsc) * timerDivisor << 32 / sampleTicks
	if rtcConfirms(guess) {
		return guess
	}
	start := awaitNextSecond()
	return second << 32 / (awaitNextSecond() - start)
}

// rtcConfirms reports whether the RTC's periodic flag comes as often as
// tscPeriod predicts. A busy host raises most flags late, so a few that are on
// time have to do.
func rtcConfirms(tscPeriod uint64) bool {
	const (
		period    = second / 1024
		tolerance = period / 25
		attempts  = 100
		enough    = 3
	)
	rtcWrite(rtcA, rtcDivider32kHz|rtcRate1024Hz)
	rtcWrite(rtcB, rtc24Hour|rtcPeriodicEnable)
	onTime, previous := 0, awaitPeriodicFlag()
	for i := 0; i < attempts && onTime < enough; i++ {
		tsc := awaitPeriodicFlag()
		if took := multiplyFraction(tsc-previous, tscPeriod); period-tolerance < took && took < period+tolerance {
			onTime++
		}
		previous = tsc
	}
	rtcWrite(rtcB, rtc24Hour)
	return onTime == enough
}

func awaitPeriodicFlag() (tsc uint64) {
	for rtcRead(rtcC)&rtcPeriodicFlag == 0 {
	}
	return rdtsc()
}

func awaitNextSecond() (tsc uint64) {
	for seconds := rtcRead(rtcSeconds); rtcRead(rtcSeconds) == seconds; {
	}
	return rdtsc()
}
