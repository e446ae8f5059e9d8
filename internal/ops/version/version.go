// Package version names the build.
package version

import "runtime/debug"

// release is set by the linker, in deploy/release and the Dockerfile.
var release string

// String returns the release's name, else the version that Go derived from the checkout, else "devel".
func String() string {
	if release != "" {
		return release
	}
	if info, ok := debug.ReadBuildInfo(); ok && info.Main.Version != "" && info.Main.Version != "(devel)" {
		return info.Main.Version
	}
	return "devel"
}
