//go:build !linux

package apparmor

// DenialsDuring runs work. Only Linux has AppArmor.
func DenialsDuring(work func()) []Denial {
	work()
	return nil
}
