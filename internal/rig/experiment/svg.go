package experiment

import (
	"bytes"
	"fmt"
	"html"
	"math"
	"slices"
)

// plot says which columns of a table to draw.
type plot struct {
	title, x string
	y        []string
	// by, if set, splits the rows into a curve for each of its values.
	by                  string
	logX, logY, scatter bool
}

// A plot's size, and the edges of the area with the curves.
const (
	width, height       = 680, 360
	plotLeft, plotRight = 70, 510
	plotTop, plotBottom = 60, 310
)

// colours can be told apart with any kind of colour vision.
var colours = [...]string{"#0072b2", "#d55e00", "#009e73", "#cc79a7", "#666666"}

type curve struct {
	label  string
	xs, ys []float64
}

func (t Table) curves(p plot) (curves []*curve) {
	for _, column := range p.y {
		for _, row := range t.Rows {
			label := column
			if by := p.by; by != "" {
				label = by + " " + format(t.value(row, by))
			}
			if len(curves) == 0 || curves[len(curves)-1].label != label {
				curves = append(curves, &curve{label: label})
			}
			c, x, y := curves[len(curves)-1], t.value(row, p.x), t.value(row, column)
			if (x > 0 || !p.logX) && (y > 0 || !p.logY) {
				c.xs, c.ys = append(c.xs, x), append(c.ys, y)
			}
		}
	}
	return curves
}

// SVG draws the table's plots one below the other, each with a caption under its title.
func (t Table) SVG(caption string) []byte {
	var svg canvas
	svg.printf(`<svg xmlns="http://www.w3.org/2000/svg" width="%d" height="%d" viewBox="0 0 %[1]d %[2]d" font-family="sans-serif" font-size="12">`, width, height*len(t.plots))
	svg.printf(`<rect width="100%%" height="100%%" fill="white"/>`)
	for i, p := range t.plots {
		svg.printf(`<g transform="translate(0 %d)"><title>%s</title>`, i*height, html.EscapeString(p.title))
		svg.draw(p, t.curves(p), caption)
		svg.printf(`</g>`)
	}
	svg.printf(`</svg>`)
	return svg.Bytes()
}

func (svg *canvas) draw(p plot, curves []*curve, caption string) {
	var xs, ys []float64
	for _, c := range curves {
		xs, ys = append(xs, c.xs...), append(ys, c.ys...)
	}
	if !p.logY {
		ys = append(ys, 0)
	}
	x, y := newAxis(xs, p.logX, plotLeft, plotRight), newAxis(ys, p.logY, plotBottom, plotTop)

	svg.text(plotLeft, 24, `font-size="15" font-weight="bold"`, p.title)
	svg.text(plotLeft, 42, `fill="#666"`, caption)
	svg.text((plotLeft+plotRight)/2, plotBottom+38, `text-anchor="middle"`, p.x)
	for _, tick := range x.ticks {
		svg.printf(`<path d="M%.1f %dV%d" stroke="#ddd"/>`, x.at(tick), plotTop, plotBottom)
		svg.text(x.at(tick), plotBottom+18, `text-anchor="middle"`, format(tick))
	}
	for _, tick := range y.ticks {
		svg.printf(`<path d="M%d %.1fH%d" stroke="#ddd"/>`, plotLeft, y.at(tick), plotRight)
		svg.text(plotLeft-8, y.at(tick)+4, `text-anchor="end"`, format(tick))
	}
	for i, c := range curves {
		colour, points := colours[i%len(colours)], ""
		for j := range c.xs {
			svg.printf(`<circle cx="%.1f" cy="%.1f" r="3" fill="%s"/>`, x.at(c.xs[j]), y.at(c.ys[j]), colour)
			points += fmt.Sprintf("%.1f,%.1f ", x.at(c.xs[j]), y.at(c.ys[j]))
		}
		if !p.scatter {
			svg.printf(`<polyline points="%s" fill="none" stroke="%s" stroke-width="2"/>`, points, colour)
		}
		line := float64(plotTop + 10 + 20*i)
		svg.printf(`<circle cx="%d" cy="%.0f" r="5" fill="%s"/>`, plotRight+22, line-4, colour)
		svg.text(plotRight+34, line, `text-anchor="start"`, c.label)
	}
}

type canvas struct{ bytes.Buffer }

func (svg *canvas) printf(format string, args ...any) { fmt.Fprintf(svg, format+"\n", args...) }

func (svg *canvas) text(x, y float64, attributes, text string) {
	svg.printf(`<text x="%.1f" y="%.1f" %s>%s</text>`, x, y, attributes, html.EscapeString(text))
}

// axis maps values to pixels. It runs from its first tick to its last.
type axis struct {
	ticks    []float64
	log      bool
	from, to float64
}

// newAxis puts ticks at round numbers, or at powers of ten, around the values.
func newAxis(values []float64, log bool, from, to float64) axis {
	a := axis{log: log, from: from, to: to}
	if len(values) == 0 {
		values = []float64{1}
	}
	low, high, step := a.scale(slices.Min(values)), a.scale(slices.Max(values)), 1.0
	if low == high {
		high++
	}
	if !log {
		const mostSteps = 8
		unit := math.Pow(10, math.Floor(math.Log10((high-low)/mostSteps)))
		for _, multiple := range [...]float64{10, 5, 2, 1} {
			if high-low <= mostSteps*multiple*unit {
				step = multiple * unit
			}
		}
	}
	for i := math.Floor(low / step); i <= math.Ceil(high/step); i++ {
		if log {
			a.ticks = append(a.ticks, math.Pow(10, i))
		} else {
			a.ticks = append(a.ticks, i*step)
		}
	}
	return a
}

func (a axis) scale(v float64) float64 {
	if a.log {
		return math.Log10(v)
	}
	return v
}

func (a axis) at(v float64) float64 {
	low, high := a.scale(a.ticks[0]), a.scale(a.ticks[len(a.ticks)-1])
	return a.from + (a.to-a.from)*(a.scale(v)-low)/(high-low)
}
