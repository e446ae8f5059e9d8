package store

// expiries is a heap of entries, the nearest expiry first.
type expiries[V any] []*entry[V]

func (h *expiries[V]) Len() int           { return len(*h) }
func (h *expiries[V]) Less(i, j int) bool { return (*h)[i].stamp.Expires < (*h)[j].stamp.Expires }

func (h *expiries[V]) Swap(i, j int) {
	s := *h
	s[i], s[j] = s[j], s[i]
	s[i].index, s[j].index = int32(i), int32(j)
}

func (h *expiries[V]) Push(x any) {
	e := x.(*entry[V])
	e.index, *h = int32(len(*h)), append(*h, e)
}

func (h *expiries[V]) Pop() any {
	s := *h
	e := s[len(s)-1]
	s[len(s)-1], *h = nil, s[:len(s)-1]
	return e
}
