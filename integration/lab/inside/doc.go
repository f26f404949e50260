// Package inside holds the tests that run in the lab, as root. They change the
// machine and use AF_VSOCK, so they need the build tag inlab and refuse to run
// anywhere else.
package inside
