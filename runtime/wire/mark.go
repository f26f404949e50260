package wire

// Mark is a point in a capsule's life. Marks only grow, also across restarts,
// moves and rewinds. Zero is no mark.
type Mark uint64

// Origin comes before every mark that a guest gives.
const Origin Mark = 1

const (
	// A mark has the length of the identity chain in its highest bits, then the
	// count of that guest's commits, then room for the calls of one commit.
	markLinksShift   = 52
	markCounterShift = 12
)

// MarkAt is the mark of the guest at the end of so many links, after so many commits.
func MarkAt(links int, commits uint64) Mark {
	return Mark(links)<<markLinksShift | Mark(commits)<<markCounterShift
}
