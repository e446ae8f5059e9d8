package store

import (
	"context"
	"errors"
	"strconv"
	"time"

	"github.com/redis/go-redis/v9"
)

// mergeScript is Stamp.Merge, kept by Redis between nodes. ARGV has the writer's time and whether to
// extend, then for each key an envelope, its Since and its lifetime. Lifetimes are relative, so that
// Redis's clock does not matter. Envelopes are spliced as text, because cjson.encode rounds the times.
const mergeScript = `local now,extend=tonumber(ARGV[1]),ARGV[2]=='1'
local function floor(r) return tonumber(r.floor) or 0 end
local function merge(text,data,since,life)
 local ok,old=pcall(cjson.decode,text)
 if not ok or type(old)~='table' or type(old.since)~='number' then return data,life end
 local extends=extend and old.v==1 and type(old.expires)=='number'
 if extends and old.expires<=now then return data,life end
 local replaces=since>old.since or since==old.since and old.value~=nil
 if extends and old.value~=nil and (since~=old.since or old.floor) then
  local new=cjson.decode(data)
  if new.value~=nil then
   local kept,least=new,math.max(floor(new),floor(old))
   if since>old.since then least=math.max(floor(new),old.expires) end
   if since<old.since then kept,data,least=old,text,math.max(floor(old),new.expires) end
   local expires=math.max(kept.expires,least)
   return string.format('{"v":1,"since":%.0f,"expires":%.0f,"floor":%.0f,',kept.since,expires,least)..string.match(data,'"value"%s*:.*'),
    string.format('%.0f',math.max(1,(expires-now)/1000))
  end
 end
 if replaces then return data,life end
end
for i,key in ipairs(KEYS) do
 local text,data,life=redis.pcall('GET',key),ARGV[3*i],ARGV[3*i+2]
 if type(text)=='string' then data,life=merge(text,data,tonumber(ARGV[3*i+1]),life)
 elseif text and not string.find(text.err,'WRONGTYPE') then return text end
 if data then redis.call('SET',key,data,'PX',life) end
end
return 1`

// envelopeSize is enough for what AppendEnvelope puts around a value.
const envelopeSize = 100

func (r redisBackend) Write(ctx context.Context, batch Batch) (int64, error) {
	pipe, now := r.client.Pipeline(), time.Now().UnixMicro()
	switch {
	case r.cluster() != nil: // a script may touch only one slot
		for _, w := range batch.Writes {
			pipe.Eval(ctx, mergeScript, []string{batch.Prefix + w.Key},
				now, batch.Extend, AppendEnvelope(nil, w.Stamp, w.Value), w.Stamp.Since, lifetime(w.Stamp, now))
		}
	case len(batch.Writes) > 0:
		pipe.Do(ctx, mergeCommand(batch, now)...)
	}
	marker := pipe.SetArgs(ctx, batch.Marker, batch.Count, redis.SetArgs{TTL: MarkerLife, Get: true})
	_, err := pipe.Exec(ctx)
	if err != nil && !errors.Is(err, redis.Nil) {
		return 0, err
	}
	previous, _ := strconv.ParseInt(marker.Val(), 10, 64)
	return previous, nil
}

// lifetime is in milliseconds.
func lifetime(stamp Stamp, now int64) int64 { return max(1, (stamp.Expires-now)/1000) }

// mergeCommand is one EVAL for a whole batch. Its arguments point into a few
// slices, since an interface would allocate for each that it held by value.
func mergeCommand(batch Batch, now int64) []any {
	type arguments struct {
		key, data   text
		since, life int64
	}
	size := 0
	for _, w := range batch.Writes {
		size += len(batch.Prefix) + len(w.Key) + envelopeSize + len(w.Value)
	}
	buffer, all := make([]byte, 0, size), make([]arguments, len(batch.Writes))
	command := append(make([]any, 0, 5+4*len(all)), "eval", mergeScript, len(all))
	for i, w := range batch.Writes {
		key := len(buffer)
		buffer = append(append(buffer, batch.Prefix...), w.Key...)
		data := len(buffer)
		buffer = AppendEnvelope(buffer, w.Stamp, w.Value)
		all[i] = arguments{buffer[key:data], buffer[data:], w.Stamp.Since, lifetime(w.Stamp, now)}
		command = append(command, &all[i].key)
	}
	command = append(command, now, batch.Extend)
	for i := range all {
		command = append(command, &all[i].data, &all[i].since, &all[i].life)
	}
	return command
}

// text is bytes that the client takes by pointer.
type text []byte

func (t *text) MarshalBinary() ([]byte, error) { return *t, nil }
