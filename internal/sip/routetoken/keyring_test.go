package routetoken

import (
	"bytes"
	"errors"
	"testing"
	"testing/synctest"
	"time"

	"github.com/pcscf/pcscf/internal/lab/memredis"
)

func TestAKeyringSettlesOnceItHasTheSharedSecrets(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		server, first := memredis.New(), NewKeyring("")
		err := first.Sync(t.Context(), server.Connect(), true)
		if err != nil || !first.Settled() || !NewKeyring("configured").Settled() {
			t.Fatalf("it is not settled: %v", err)
		}

		time.Sleep(time.Second)
		second, conn := NewKeyring(""), server.Connect()
		conn.SetDown(true)
		err = second.Sync(t.Context(), conn, true)
		if err == nil || second.Settled() {
			t.Fatal("it settled without Redis")
		}
		token := NewSigner(second).Sign(golden["ARHAAAIKE87AAAIBE8YAAMOTjp9J_0KMNlb9Rf55gT-5Wgj_"], "call")

		conn.SetDown(false)
		err = errors.Join(second.Sync(t.Context(), conn, false), first.Sync(t.Context(), conn, false))
		if err != nil || !second.Settled() || !bytes.Equal(first.Current(), second.Current()) {
			t.Fatalf("the two do not agree: %v", err)
		}
		_, err = NewSigner(first).Open(token, "call")
		if err != nil {
			t.Errorf("what was signed meanwhile gives %v", err)
		}
	})
}
