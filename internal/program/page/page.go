// Package page is the web page that a peer serves: a browser of names, the skip
// graph around them, and the members. Its files are served as they are written,
// and it learns all that it shows from the HTTP API.
package page

import (
	"embed"
	"net/http"
)

//go:embed index.html assets
var files embed.FS

// policy lets the page reach nothing but its own peer, and makes it an error
// for a script to turn a string into markup. Names come from strangers.
const policy = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; " +
	"base-uri 'none'; form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'"

// Register adds the page and its assets to mux.
func Register(mux *http.ServeMux) {
	server := http.FileServerFS(files)
	serve := func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Content-Security-Policy", policy)
		w.Header().Set("Cache-Control", "no-cache")
		server.ServeHTTP(w, r)
	}
	mux.HandleFunc("GET /{$}", serve)
	mux.HandleFunc("GET /assets/{file}", serve)
}
