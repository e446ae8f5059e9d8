package pcrf

import (
	"encoding/json"
	"fmt"
	"net/http"
	"net/netip"
)

// Handler serves GET /stats, and POST /release and /lose-bearer with the form value "address".
func (s *Server) Handler() http.Handler {
	mux := Control(map[string]Act{"/release": s.Release, "/lose-bearer": s.LoseBearer})
	mux.HandleFunc("GET /stats", func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Content-Type", "application/json")
		_ = json.NewEncoder(w).Encode(s.Stats())
	})
	return mux
}

// Act does something to the sessions of an address, and returns how many there are.
type Act func(netip.Addr) int

// Control serves a POST to each path.
func Control(acts map[string]Act) *http.ServeMux {
	mux := http.NewServeMux()
	for path, act := range acts {
		mux.HandleFunc("POST "+path, func(w http.ResponseWriter, r *http.Request) {
			addr, err := netip.ParseAddr(r.FormValue("address"))
			if err != nil {
				http.Error(w, "give the phone's IP address as address=", http.StatusBadRequest)
				return
			}
			_, _ = fmt.Fprintln(w, act(addr), "sessions")
		})
	}
	return mux
}
