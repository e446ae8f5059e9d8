package store

import (
	"context"
	"errors"
	"slices"
	"strconv"
	"sync"
	"time"

	"github.com/redis/go-redis/v9"
)

// The scripts are Stamp.Merge, kept by Redis between nodes. ARGV has the writer's time, then for each key
// an envelope, Write.Over and its lifetime. Lifetimes are relative, so that Redis's clock does not matter.
// They return the places, from 1, of the keys that they left alone.
// There are two because a Cluster gets the text with every record, and most tables need only the short one.
const (
	plainScript  = replaceRule + "local merge=replace\n" + writeLoop
	extendScript = replaceRule + extendRule + writeLoop

	replaceRule = `local function replace(old,since,data,life)
 if since>old.since or since==old.since and old.value~=nil then return data,life end
end
`
	// Envelopes are spliced as text, because cjson.encode rounds the times.
	extendRule = `local function merge(old,since,data,life,text)
 local now,expires=tonumber(ARGV[1]),old.v==1 and tonumber(old.expires)
 if expires and expires<=now then return data,life end
 local new=expires and old.value~=nil and (since~=old.since or old.floor) and cjson.decode(data)
 if not new or new.value==nil then return replace(old,since,data,life) end
 local kept,ours,theirs=new,new.floor or 0,tonumber(old.floor) or 0
 if since>old.since then theirs=expires end
 if since<old.since then kept,data,ours=old,text,new.expires end
 local floor=math.max(ours,theirs)
 expires=math.max(kept.expires,floor)
 local head=string.format('{"v":1,"since":%.0f,"expires":%.0f,"floor":%.0f,',kept.since,expires,floor)
 return head..data:match('"value"%s*:.*'),string.format('%.0f',math.max(1,(expires-now)/1000))
end
`
	// What is no record is overwritten, so that it cannot hold up the rest of a batch.
	writeLoop = `local left={}
for i,key in ipairs(KEYS) do
 local text,data,life=redis.pcall('GET',key),ARGV[3*i-1],ARGV[3*i+1]
 if type(text)=='string' then
  local _,old=pcall(cjson.decode,text)
  if type(old)=='table' and type(old.since)=='number' then data,life=merge(old,tonumber(ARGV[3*i]),data,life,text) end
 elseif text and not text.err:find('WRONGTYPE') then return text end
 if data then redis.call('SET',key,data,'PX',life) else left[#left+1]=i end
end
return left`
)

func script(batch Batch) string {
	if batch.Extend {
		return extendScript
	}
	return plainScript
}

// rooms are buffers for the text of a batch.
var rooms = sync.Pool{New: func() any { return new([]byte) }}

// envelopeSize is enough for what AppendEnvelope puts around a value.
const envelopeSize = 100

func (r redisBackend) Write(ctx context.Context, batch Batch) (int64, error) {
	now := time.Now().UnixMicro()
	if r.shards != nil {
		return r.shards.write(ctx, batch, now)
	}
	room := rooms.Get().(*[]byte)
	defer rooms.Put(room)
	var merge *redis.Cmd
	var marker *redis.StatusCmd
	err := afresh(ctx, func() error {
		pipe := r.client.Pipeline()
		if len(batch.Writes) > 0 {
			merge = pipe.Do(ctx, mergeCommand(batch, now, room)...)
		}
		marker = setMarker(ctx, pipe, batch.Marker, batch.Count)
		return execute(ctx, pipe)
	})
	if err != nil {
		return 0, err
	}
	if merge != nil {
		left, _ := merge.Int64Slice()
		for _, place := range left {
			if i := int(place) - 1; i >= 0 && i < len(batch.Writes) {
				batch.Writes[i].Overtaken = true
			}
		}
	}
	return countOf(marker), nil
}

func setMarker(ctx context.Context, pipe redis.Pipeliner, key string, count int64) *redis.StatusCmd {
	return pipe.SetArgs(ctx, key, count, redis.SetArgs{TTL: MarkerLife, Get: true})
}

func countOf(marker *redis.StatusCmd) int64 {
	previous, _ := strconv.ParseInt(marker.Val(), 10, 64)
	return previous
}

// execute returns a pipeline's first failure. A key that is absent is none.
func execute(ctx context.Context, pipe redis.Pipeliner) error {
	commands, err := pipe.Exec(ctx)
	if !errors.Is(err, redis.Nil) {
		return err
	}
	for _, command := range commands {
		if err := command.Err(); err != nil && !errors.Is(err, redis.Nil) {
			return err
		}
	}
	return nil
}

// lifetime is in milliseconds.
func lifetime(stamp Stamp, now int64) int64 { return max(1, (stamp.Expires-now)/1000) }

// mergeCommand is one EVAL for a whole batch. Its arguments point into a few
// slices, since an interface would allocate for each that it held by value.
func mergeCommand(batch Batch, now int64, room *[]byte) []any {
	type arguments struct {
		key, data   text
		since, life int64
	}
	size := 0
	for _, w := range batch.Writes {
		size += len(batch.Prefix) + len(w.Key) + envelopeSize + len(w.Value)
	}
	*room = slices.Grow((*room)[:0], size)
	buffer, all := *room, make([]arguments, len(batch.Writes))
	command := append(make([]any, 0, 4+4*len(all)), "eval", script(batch), len(all))
	for i, w := range batch.Writes {
		key := len(buffer)
		buffer = append(append(buffer, batch.Prefix...), w.Key...)
		data := len(buffer)
		buffer = AppendEnvelope(buffer, w.Stamp, w.Value)
		all[i] = arguments{buffer[key:data], buffer[data:], w.Over(), lifetime(w.Stamp, now)}
		command = append(command, &all[i].key)
	}
	command = append(command, now)
	for i := range all {
		command = append(command, &all[i].data, &all[i].since, &all[i].life)
	}
	return command
}

// text is bytes that the client takes by pointer.
type text []byte

func (t *text) MarshalBinary() ([]byte, error) { return *t, nil }
