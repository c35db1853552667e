// Package packaging holds what a release ships beside the binary, and its tests.
package packaging
