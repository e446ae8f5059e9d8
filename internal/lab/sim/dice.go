package sim

import "time"

// dice decide by a hash of what is being decided, and not from a stream. So
// a message keeps its fate when the shrinker deletes the steps around it.
type dice uint64

func (d dice) on(words ...string) dice {
	const prime = 1099511628211 // FNV-1a
	for _, word := range words {
		for i := range len(word) {
			d = (d ^ dice(word[i])) * prime
		}
		d = d.nth(len(word))
	}
	return d
}

// nth mixes as SplitMix64 does.
func (d dice) nth(n int) dice {
	d += dice(n+1) * 0x9e3779b97f4a7c15
	d = (d ^ d>>30) * 0xbf58476d1ce4e5b9
	d = (d ^ d>>27) * 0x94d049bb133111eb
	return d ^ d>>31
}

func (d dice) below(n int) int { return int(d % dice(n)) }

func (d dice) oneIn(n int) bool { return d.below(n) == 0 }

// between has nanoseconds, so that events hardly ever share an instant.
func (d dice) between(low, high time.Duration) time.Duration {
	return low + time.Duration(d%dice(high-low))
}
