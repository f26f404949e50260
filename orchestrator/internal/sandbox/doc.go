// Package sandbox runs a static Linux program that can reach nothing but the
// descriptors that it is given.
//
// Go cannot run code between fork and exec, so Start runs this very program
// again. There RunChild gives up every right and then becomes the confined one.
package sandbox
