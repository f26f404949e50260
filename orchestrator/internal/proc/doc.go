// Package proc starts and keeps track of the processes that a launcher is
// answerable for, so that it, or the next launcher, ends those and no others.
// Linux only.
package proc
