package base

// LockedExclusively is for a layer's method, to learn how its call holds the lock.
func (g *Guest) LockedExclusively() bool {
	if !g.mu.TryRLock() {
		return true
	}
	g.mu.RUnlock()
	return false
}

// Expiring reports whether AwaitExpiring would return at once.
func (g *Guest) Expiring() bool { return g.expiring.Load() }

// MaxStatementBytes bounds CachedStatementBytes.
const MaxStatementBytes = maxStatementBytes

// CachedStatementBytes is the size of the files whose parsed form the guest keeps.
func (g *Guest) CachedStatementBytes() (size int) {
	for file := range g.capsule.verified.parsed {
		size += len(file)
	}
	return size
}
