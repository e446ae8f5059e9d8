// Package compat checks that whatever a release offered to other programs is still there.
// Its tests need the build tag "peers", Redis, and the git history of ../releases.txt.
package compat
