// Package kernel boots a stock linux/amd64 Go program on a bare virtual
// machine, and answers the Linux system calls that Go's runtime makes. There is
// one CPU, one address space and one privilege level.
//
// Read it in this order: boot_amd64.s, boot.go, paging.go, trap_amd64.s,
// trap.go, syscall.go. docs/kernel.md has the memory map.
//
// Only api.go is ordinary Go. The rest runs under the runtime, with interrupts
// off and on a fake goroutine, so it must not allocate, defer, panic, store a
// pointer outside its stack, or use a variable that needs package
// initialisation. It keeps addresses as integers.
package kernel
