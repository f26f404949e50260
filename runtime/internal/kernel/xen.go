//go:build linux && amd64

package kernel

import (
	"unsafe"
)

// Xen gives a PVH domain no serial port, RTC or virtio device. In their place
// the launcher maps xenArea of the guest's RAM, and lends it an event channel.
// The area holds a xenControl page and then the socket device's queues. Its
// layout is the image format's: the launcher's Xen driver repeats it.
const (
	xenArea    = 64 << 10
	xenQueues  = xenArea + pageSize
	xenAreaEnd = xenQueues + 68*pageSize
)

type xenControl struct {
	hostPort uint32 // dom0's end of the event channel, written before the guest runs
	halted   uint32
	written  uint32     // how many bytes were ever put in console
	console  [2048]byte // a ring, which overwrites what the launcher has not read
}

// From Xen's public headers: xen.h, memory.h, event_channel.h, sched.h,
// hvm/hvm_op.h and hvm/params.h.
const (
	xenSignatureEBX = 'X' | 'e'<<8 | 'n'<<16 | 'V'<<24
	domidSelf       = 0x7ff0

	hypercallMemoryOp       = 12
	hypercallSchedOp        = 29
	hypercallEventChannelOp = 32
	hypercallHVMOp          = 34

	xenmemAddToPhysmap      = 7
	schedopShutdown         = 2
	evtchnopBindInterdomain = 0
	evtchnopSend            = 4
	hvmopSetParam           = 0

	callbackTypeVector = 2 << 56
)

// sharedInfo is struct shared_info, with only the first CPU's vcpu_info named.
type sharedInfo struct {
	upcallPending   uint64
	pendingSelector uint64
	_               [2]uint64
	time            pvclock
	_               [31][64]byte
	pending, _      [64]uint64 // the second is the mask
	wallClock       struct{ version, seconds, nanoseconds, secondsHigh uint32 }
}

type xenState struct {
	present    bool
	amd        bool
	port       uint32 // the event channel, or 0
	sharedInfo uint64
}

//go:noescape
func hypercall(amd bool, number, operation uint64, argument unsafe.Pointer) (failed bool)

// detectXen comes first, since the console depends on it.
func detectXen() {
	const (
		authenticAMD = 'A' | 'u'<<8 | 't'<<16 | 'h'<<24
		hygonGenuine = 'H' | 'y'<<8 | 'g'<<16 | 'o'<<24
	)
	_, vendor, _, _ := cpuid(0)
	_, signature, _, _ := cpuid(leafHypervisor)
	k.xen.present, k.xen.amd = signature == xenSignatureEBX, vendor == authenticAMD || vendor == hygonGenuine
}

// startXen has events raise vectorDevice, and maps the page with the clock.
func startXen() {
	page := allocatePage()
	place := struct {
		domid, _    uint16
		_           uint32 // the space is XENMAPSPACE_shared_info
		_, guestPFN uint64
	}{domid: domidSelf, guestPFN: page / pageSize}
	callback := struct {
		domid, _ uint16
		_        uint32 // the index is HVM_PARAM_CALLBACK_IRQ
		value    uint64
	}{domid: domidSelf, value: callbackTypeVector | vectorDevice}
	channel := struct {
		_                     uint16 // the remote domain is dom0
		remotePort, localPort uint32
	}{remotePort: at[xenControl](alias + xenArea).hostPort}

	// Setting the callback also has Xen lay the page out for a 64-bit guest.
	if hypercall(k.xen.amd, hypercallHVMOp, hvmopSetParam, unsafe.Pointer(&callback)) ||
		hypercall(k.xen.amd, hypercallMemoryOp, xenmemAddToPhysmap, unsafe.Pointer(&place)) ||
		hypercall(k.xen.amd, hypercallEventChannelOp, evtchnopBindInterdomain, unsafe.Pointer(&channel)) {
		halt("Xen refused a hypercall")
	}
	k.xen.sharedInfo, k.xen.port = alias+page, channel.localPort
}

// acknowledgeXenEvent lets the next event through. A new domain's few ports
// all lie in the first word.
func acknowledgeXenEvent() {
	info := at[sharedInfo](k.xen.sharedInfo)
	store32(addressOf(&info.upcallPending), 0)
	info.pendingSelector = 0
	info.pending[0] = 0
}

// readXenWallClock is readRTC for Xen.
func readXenWallClock() uint64 {
	wall := &at[sharedInfo](k.xen.sharedInfo).wallClock
	for {
		version := load32(addressOf(&wall.version))
		atBoot := (uint64(wall.secondsHigh)<<32|uint64(wall.seconds))*second + uint64(wall.nanoseconds)
		if version%2 == 0 && load32(addressOf(&wall.version)) == version {
			return (atBoot + uptime()) / second * second
		}
	}
}

func putXenByte(c byte) {
	control := at[xenControl](alias + xenArea)
	control.console[control.written%uint32(len(control.console))] = c
	store32(addressOf(&control.written), control.written+1)
	if c == '\n' {
		NotifyXen()
	}
}

func haltXen() {
	at[xenControl](alias + xenArea).halted = 1
	NotifyXen()
	var poweroff uint32
	hypercall(k.xen.amd, hypercallSchedOp, schedopShutdown, unsafe.Pointer(&poweroff))
}

// OnXen reports whether the guest is a Xen domain.
func OnXen() bool { return k.xen.present }

// NotifyXen has the launcher look at the shared area.
func NotifyXen() {
	hypercall(k.xen.amd, hypercallEventChannelOp, evtchnopSend, unsafe.Pointer(&k.xen.port))
}

// XenAllocator returns what AllocateDMA is for other hypervisors. It hands out
// the shared area in order, which is how the launcher knows what lies where.
func XenAllocator() func(size int) (memory []byte, physical uint64) {
	free, next := arrayAt[byte](alias+xenQueues, xenAreaEnd-xenQueues), uint64(xenQueues)
	return func(size int) (memory []byte, physical uint64) {
		whole := pageUp(uint64(size))
		memory, physical = free[:size], next
		free, next = free[whole:], next+whole
		return memory, physical
	}
}
