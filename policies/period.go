package policies

import (
	"errors"
	"slices"
	"time"
)

// Period says when a budget renews. Periods are calendar periods in UTC, and a
// week starts on Monday.
type Period uint8

// The periods. Their numbers are stored in ledgers.
const (
	Lifetime Period = iota // never renews
	Hour
	Day
	Week
	Month
	Year

	periodCount = iota
)

var periodNames = [periodCount]string{"lifetime", "hour", "day", "week", "month", "year"}

// String returns "lifetime", or the word that follows "per".
func (p Period) String() string {
	if p >= periodCount {
		return "invalid"
	}
	return periodNames[p]
}

// MarshalText implements encoding.TextMarshaler.
func (p Period) MarshalText() ([]byte, error) { return []byte(p.String()), nil }

// UnmarshalText implements encoding.TextUnmarshaler.
func (p *Period) UnmarshalText(text []byte) error {
	index := slices.Index(periodNames[:], string(text))
	if index < 0 {
		return errors.New("a period is lifetime, hour, day, week, month or year")
	}
	*p = Period(index)
	return nil
}

// start returns the Unix time at which the period around now began.
func (p Period) start(now time.Time) int64 {
	// Truncate counts from January 1 of the year 1 in UTC, which was a Monday.
	switch now = now.UTC(); p {
	case Hour:
		return now.Truncate(time.Hour).Unix()
	case Day:
		return now.Truncate(24 * time.Hour).Unix()
	case Week:
		return now.Truncate(7 * 24 * time.Hour).Unix()
	case Month:
		return time.Date(now.Year(), now.Month(), 1, 0, 0, 0, 0, time.UTC).Unix()
	case Year:
		return time.Date(now.Year(), time.January, 1, 0, 0, 0, 0, time.UTC).Unix()
	default:
		return 0
	}
}

// overlaps[p][q] is the most periods q that one period p can touch.
var overlaps = [periodCount][periodCount]int64{
	Lifetime: {Lifetime: 1, Hour: endless, Day: endless, Week: endless, Month: endless, Year: endless},
	Hour:     {Lifetime: 1, Hour: 1, Day: 1, Week: 1, Month: 1, Year: 1},
	Day:      {Lifetime: 1, Hour: 24, Day: 1, Week: 1, Month: 1, Year: 1},
	Week:     {Lifetime: 1, Hour: 7 * 24, Day: 7, Week: 1, Month: 2, Year: 2},
	Month:    {Lifetime: 1, Hour: 31 * 24, Day: 31, Week: 6, Month: 1, Year: 1},
	Year:     {Lifetime: 1, Hour: 366 * 24, Day: 366, Week: 54, Month: 12, Year: 1},
}
