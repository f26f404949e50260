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

	rtcDivider32kHz      = 0b010 << 4 // in A, beside the periodic rate
	rtc24Hour            = 1 << 1     // in B
	rtcPeriodicEnable    = 1 << 6     // in B
	rtcPeriodicFlag      = 1 << 6     // in C, cleared by reading
	rtcValidTime         = 1 << 7     // D, in full
	rtcRate2048Hz        = 5
	rtcRate1024Hz        = 6
	rtcCenturyStartsYear = 2000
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
	for {
		seconds := rtcReadBCD(rtcSeconds)
		days := daysSince1970(rtcCenturyStartsYear+rtcReadBCD(rtcYear), rtcReadBCD(rtcMonth), rtcReadBCD(rtcDay))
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
	return second << 32 / measureTSCFrequency()
}

func measureTSCFrequency() uint64 {
	// The periodic flag is quick, but a busy host raises it late. Two rates
	// that give the same answer show that the host kept up.
	const attempts = 20
	for range attempts {
		slow, fast := 1024*periodicTicks(rtcRate1024Hz), 2048*periodicTicks(rtcRate2048Hz)
		if slow != 0 && isNear(fast, slow, 2) {
			return slow
		}
	}
	// The seconds are slow, and on time whatever the host's load.
	start := awaitNextSecond()
	return awaitNextSecond() - start
}

// periodicTicks returns the TSC ticks in a period, or 0 if they vary too much.
func periodicTicks(rate uint8) uint64 {
	rtcWrite(rtcA, rtcDivider32kHz|rate)
	rtcWrite(rtcB, rtc24Hour|rtcPeriodicEnable)
	rtcRead(rtcC)
	var periods [8]uint64
	previous := awaitPeriodicFlag()
	for i := range periods {
		tsc := awaitPeriodicFlag()
		periods[i], previous = tsc-previous, tsc
	}
	rtcWrite(rtcB, rtc24Hour)
	return consensus(periods[:])
}

// consensus returns the mean of most of the samples, if they lie close together.
func consensus(samples []uint64) uint64 {
	for _, candidate := range samples {
		var sum, count uint64
		for _, sample := range samples {
			if isNear(sample, candidate, 10) {
				sum += sample
				count++
			}
		}
		if 4*count >= 3*uint64(len(samples)) {
			return sum / count
		}
	}
	return 0
}

func isNear(value, target, percent uint64) bool {
	return max(value, target)-min(value, target) <= target*percent/100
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
