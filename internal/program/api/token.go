package api

import (
	"crypto/hmac"
	"crypto/sha256"
	"crypto/subtle"
	"encoding/base64"
	"fmt"
	"net/http"
	"strings"
)

// PrefixToken derives from a peer's token one that writes only names with a prefix. The
// server keeps no list of these, so they last until the peer's own token is replaced.
func PrefixToken(token, prefix string) string {
	mac := hmac.New(sha256.New, []byte(token))
	mac.Write([]byte("skipgraph-prefix-token:" + prefix))
	return "prefix." + base64.RawURLEncoding.EncodeToString([]byte(prefix)) + "." + base64.RawURLEncoding.EncodeToString(mac.Sum(nil))
}

// scope is the prefix of the names that a request may write.
type scope string

func (s scope) check(name string) error {
	if strings.HasPrefix(name, string(s)) {
		return nil
	}
	return &Error{Forbidden, fmt.Sprintf("this token writes only names that begin with %q, and %q does not; nothing was changed", string(s), name)}
}

// Reads says whether reading needs the token, as writing always does.
type Reads int

const (
	// ReadsByKind needs it in a private network, and while the peer has yet to learn its kind.
	ReadsByKind Reads = iota
	// ReadsOpen is ReadsByKind for a peer that is known from its start to be in an open network.
	ReadsOpen
	// ReadsGuarded needs it in any network.
	ReadsGuarded
)

func (s *Server) readsNeedToken() bool {
	if s.hasNode() {
		return s.private || s.cfg.Reads == ReadsGuarded
	}
	return s.cfg.Reads != ReadsOpen
}

func (s *Server) authorize(r *http.Request, needed needs) (scope, *Error) {
	if needed == nothing || needed < nodeAndWriter && !s.readsNeedToken() {
		return "", nil
	}
	if needed >= nodeAndWriter && isForeign(r) {
		return "", errOnlyReads
	}
	scheme, given, _ := strings.Cut(r.Header.Get("Authorization"), " ")
	is := func(token string) bool {
		return s.cfg.Token != "" && strings.EqualFold(scheme, "Bearer") && subtle.ConstantTimeCompare([]byte(given), []byte(token)) == 1
	}
	encoded, _, _ := strings.Cut(strings.TrimPrefix(given, "prefix."), ".")
	prefix, _ := base64.RawURLEncoding.DecodeString(encoded) // if that fails, so does the comparison
	switch {
	case is(s.cfg.Token):
		return "", nil
	case !is(PrefixToken(s.cfg.Token, string(prefix))):
		return "", &Error{Unauthorized, "this needs the header `Authorization: Bearer TOKEN`, with the token from the peer's data folder"}
	case needed != nodeAndWriter:
		return "", &Error{Forbidden, fmt.Sprintf("this token can only write under the prefix %q; %s needs the token from the peer's data folder", prefix, r.URL.Path)}
	case r.URL.Query().Has("as"):
		return "", &Error{Forbidden, "this token cannot choose a signing key; that needs the token from the peer's data folder"}
	}
	return scope(prefix), nil
}
