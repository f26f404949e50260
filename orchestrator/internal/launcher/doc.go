// Package launcher is the trusted half of a host, and works on Linux only. It
// stores images, measures the bytes that it boots, and gives each instance a
// vTPM of its own and at most one guest.
//
// Its one client is the hub, through package control. The hub is not trusted:
// no request yields a vTPM, the machine key, a path or guest memory. The hub
// may also end and come back while guests run.
//
// The launcher's folder holds:
//
//	lock                      held while a launcher runs
//	images/MEASUREMENT        each image, once
//	instances/ID/record       measurement, memory and last exit (CBOR, versioned)
//	instances/ID/console      the end of the console output, as text
//	instances/ID/tpm/         the vTPM's state
//	processes/                what to end if this launcher is killed
//	scratch/                  what is half made or half removed
package launcher
