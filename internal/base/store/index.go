package store

import "hash/maphash"

// index finds entries by key. A map of strings to pointers would make the collector jump all
// over a large heap: this one holds no pointers, and slots is in much the order of allocation.
type index[V any] struct {
	seeds  [2]maphash.Seed
	places map[digest]int32 // in slots
	slots  []*entry[V]
	free   []int32
}

// digest is keyed, and too long to collide.
type digest [2]uint64

func newIndex[V any]() index[V] {
	return index[V]{seeds: [...]maphash.Seed{maphash.MakeSeed(), maphash.MakeSeed()}, places: map[digest]int32{}}
}

func (x *index[V]) digest(key string) digest {
	return digest{maphash.String(x.seeds[0], key), maphash.String(x.seeds[1], key)}
}

func (x *index[V]) len() int { return len(x.places) }

func (x *index[V]) get(key string) *entry[V] {
	if i, ok := x.places[x.digest(key)]; ok {
		return x.slots[i]
	}
	return nil
}

// add takes an entry whose key is not in the index.
func (x *index[V]) add(e *entry[V]) {
	i := int32(len(x.slots))
	if last := len(x.free) - 1; last >= 0 {
		i, x.free = x.free[last], x.free[:last]
	} else {
		x.slots = append(x.slots, nil)
	}
	x.places[x.digest(e.key)], x.slots[i] = i, e
}

// remove takes a key that is in the index.
func (x *index[V]) remove(key string) {
	d := x.digest(key)
	x.slots[x.places[d]], x.free = nil, append(x.free, x.places[d])
	delete(x.places, d)
}
