package api

import (
	"fmt"
	"net"
	"net/http"
	"net/netip"
	"net/url"
	"slices"
	"strings"
)

// guard keeps web pages that the user happens to visit away from the API. Such
// a page can send requests to loopback, and by pointing its own DNS name there
// it could read the answers too, but for the check of Host.
func (s *Server) guard(next http.Handler) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("X-Content-Type-Options", "nosniff")
		w.Header().Set("Vary", "Origin")
		origin := r.Header.Get("Origin")
		foreign := isForeign(r)
		switch {
		case isProbe(r) && origin == "":
			next.ServeHTTP(w, r)
		case !s.knowsHost(r):
			writeError(w, &Error{Forbidden, fmt.Sprintf("unknown host %q; use localhost or the address given to --api, or start the daemon with --api-host", r.Host)})
		case foreign && !slices.Contains(s.cfg.Origins, origin):
			writeError(w, &Error{Forbidden, fmt.Sprintf("foreign origin %q; start the daemon with --api-origin to let it read", origin)})
		case foreign:
			s.serveForeignReader(w, r, next)
		case origin == "" && isEmbedded(r):
			writeError(w, &Error{Forbidden, "another site may not embed this"})
		default:
			next.ServeHTTP(w, r)
		}
	}
}

var errOnlyReads = &Error{Forbidden, "an origin named by --api-origin may only read"}

func isForeign(r *http.Request) bool {
	origin := r.Header.Get("Origin")
	return origin != "" && !isOwnOrigin(origin, r.Host)
}

func (s *Server) serveForeignReader(w http.ResponseWriter, r *http.Request, next http.Handler) {
	w.Header().Set("Access-Control-Allow-Origin", r.Header.Get("Origin"))
	switch {
	case r.Method == http.MethodOptions:
		w.Header().Set("Access-Control-Allow-Methods", http.MethodGet)
		if s.readsNeedToken() {
			w.Header().Set("Access-Control-Allow-Headers", "Authorization, "+lastEventID)
		}
		w.WriteHeader(http.StatusNoContent)
	case r.Method != http.MethodGet && r.Method != http.MethodHead, r.Header.Get("Authorization") != "" && !s.readsNeedToken():
		writeError(w, errOnlyReads)
	default:
		next.ServeHTTP(w, r)
	}
}

// isOwnOrigin allows https too, for a server behind a proxy.
func isOwnOrigin(origin, host string) bool {
	return strings.EqualFold(origin, "http://"+host) || strings.EqualFold(origin, "https://"+host)
}

// isEmbedded reports whether another site made a browser ask for an image or the
// like, which carries no Origin. A link to the page is fine.
func isEmbedded(r *http.Request) bool {
	site := r.Header.Get("Sec-Fetch-Site")
	return (site == "cross-site" || site == "same-site") && (r.Header.Get("Sec-Fetch-Dest") != "document" || r.URL.Path != "/")
}

func (s *Server) knowsHost(r *http.Request) bool {
	host := (&url.URL{Host: r.Host}).Hostname()
	isHost := func(name string) bool { return strings.EqualFold(name, host) }
	if isHost("localhost") || slices.ContainsFunc(s.cfg.Hosts, isHost) {
		return true
	}
	ip, err := netip.ParseAddr(host)
	if err != nil {
		return false
	}
	local, _ := r.Context().Value(http.LocalAddrContextKey).(*net.TCPAddr)
	return ip.IsLoopback() || local != nil && local.IP.Equal(ip.AsSlice())
}

// ParseOrigin returns an origin as browsers send it.
func ParseOrigin(text string) (string, error) {
	u, err := url.Parse(strings.TrimSuffix(text, "/"))
	if err != nil || u.Scheme == "" || u.Host == "" || u.Path != "" || u.RawQuery != "" || strings.Contains(u.Host, "*") {
		return "", fmt.Errorf("%q is not an origin such as https://app.example.com or http://localhost:5173", text)
	}
	defaultPort := map[string]string{"http": ":80", "https": ":443"}[u.Scheme]
	return u.Scheme + "://" + strings.TrimSuffix(strings.ToLower(u.Host), defaultPort), nil
}

// ParseHost returns the name in a Host header, as Config.Hosts takes it.
func ParseHost(text string) (string, error) {
	if _, err := netip.ParseAddr(text); err == nil {
		return text, nil
	}
	u, err := url.Parse("//" + text)
	if err != nil || u.Host != text || u.Hostname() == "" || strings.Contains(text, "*") {
		return "", fmt.Errorf("%q is not a host name such as skipgraph or index.example.com", text)
	}
	return u.Hostname(), nil
}
