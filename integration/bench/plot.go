//go:build linux

package main

import (
	"fmt"
	"math"
	"strings"
	"time"
)

// plot is the median time of a call by the size of its payload, on log scales.
type plot struct {
	sizes  []int
	series []series
}

type series struct {
	name  string
	times []time.Duration
}

func (p plot) svg() string {
	const (
		width, height            = 760, 400
		left, right, top, bottom = 70, 560, 45, 350
		fastest, decades         = time.Microsecond, 5
	)
	x := func(i int) float64 { return left + float64(i)*(right-left)/float64(len(p.sizes)-1) }
	y := func(d time.Duration) float64 { return bottom - math.Log10(ratio(d, fastest))*(bottom-top)/decades }
	var svg strings.Builder
	add := func(format string, args ...any) { fmt.Fprintf(&svg, format+"\n", args...) }
	add(`<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 %d %d" font-family="sans-serif" font-size="13">`, width, height)
	add(`<rect width="%d" height="%d" fill="white"/>`, width, height)
	add(`<text x="%d" y="24" font-size="15">Median time of an echo, by the size of its payload each way</text>`, left)
	for i, d := 0, fastest; i <= decades; i, d = i+1, d*10 {
		add(`<path d="M%d %.0fH%d" stroke="#ddd"/><text x="%d" y="%.0f" text-anchor="end">%v</text>`, left, y(d), right, left-8, y(d)+4, d)
	}
	for i, size := range p.sizes {
		add(`<text x="%.0f" y="%d" text-anchor="middle">%s</text>`, x(i), bottom+22, sizeName(size))
	}
	colours := []string{"#555555", "#0072b2", "#d55e00", "#009e73"}
	for i, s := range p.series {
		var points []string
		for at, d := range s.times {
			points = append(points, fmt.Sprintf("%.0f,%.0f", x(at), y(d)))
		}
		add(`<polyline points="%s" fill="none" stroke="%s" stroke-width="2"/>`, strings.Join(points, " "), colours[i])
		add(`<text x="%d" y="%.0f" fill="%s">%s</text>`, right+8, y(s.times[len(s.times)-1])+4, colours[i], s.name)
	}
	add(`</svg>`)
	return svg.String()
}

func sizeName(bytes int) string {
	if bytes < 1<<10 {
		return fmt.Sprint(bytes, " B")
	}
	return fmt.Sprint(bytes>>10, " KiB")
}
