package page

import (
	"io/fs"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
)

// test/daemon drives the page in a browser.

func TestEveryFileIsServedUnderThePolicy(t *testing.T) {
	mux := http.NewServeMux()
	Register(mux)
	assets, err := fs.Glob(files, "assets/*")
	if err != nil || len(assets) == 0 {
		t.Fatalf("the assets are %q, %v", assets, err)
	}
	types := map[string]string{"": "text/html", "js": "text/javascript", "css": "text/css", "svg": "image/svg+xml"}
	for _, path := range append(assets, "") {
		response := httptest.NewRecorder()
		mux.ServeHTTP(response, httptest.NewRequest(http.MethodGet, "/"+path, nil))
		_, extension, _ := strings.Cut(path, ".")
		contentType, _, _ := strings.Cut(response.Header().Get("Content-Type"), ";")
		if response.Code != http.StatusOK || contentType != types[extension] || response.Header().Get("Content-Security-Policy") != policy {
			t.Errorf("/%s: %d %v", path, response.Code, response.Header())
		}
	}
}
