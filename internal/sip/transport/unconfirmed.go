package transport

// confirmAfter is the bytes of responses that a connection keeps before it asks which have arrived.
const confirmAfter = 64 << 10

// unconfirmed are the responses written to a connection that its peer is not known to have acknowledged.
// A write to a peer that has closed or restarted succeeds, and only then does its reset come.
type unconfirmed struct {
	list  []writtenResponse // oldest first
	bytes int
}

type writtenResponse struct {
	response outgoing
	end      int64 // it has arrived when this many bytes are acknowledged
}

func (u *unconfirmed) add(batch []outgoing, end int64) {
	for _, o := range batch {
		if o.isResponse() {
			u.list = append(u.list, writtenResponse{o, end})
			u.bytes += len(o.data)
		}
	}
}

func (u *unconfirmed) confirm(acknowledged int64) {
	for len(u.list) > 0 && u.list[0].end <= acknowledged {
		u.dropOldest()
	}
}

func (u *unconfirmed) limit(bytes int) {
	for u.bytes > bytes {
		u.dropOldest()
	}
}

func (u *unconfirmed) dropOldest() {
	u.bytes -= len(u.list[0].response.data)
	u.list[0] = writtenResponse{}
	u.list = u.list[1:]
	if len(u.list) == 0 {
		u.list = nil
	}
}

func (u *unconfirmed) take() (responses []outgoing) {
	for _, written := range u.list {
		responses = append(responses, written.response)
	}
	*u = unconfirmed{}
	return responses
}
