package bench

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"strings"

	"github.com/go-json-experiment/json"
	"github.com/go-json-experiment/json/jsontext"

	"github.com/skipgraph/skipgraph/internal/rig/testnet"
)

// httpClient keeps a connection for each caller, where the default keeps two.
var httpClient = &http.Client{Transport: &http.Transport{MaxIdleConnsPerHost: callers}}

type textRecord struct{ Name, Value string }

func fetchHTTP(ctx context.Context, method, address, token, body string) ([]byte, error) {
	answer, err := openHTTP(ctx, method, address, token, body)
	if err != nil {
		return nil, err
	}
	text, err := io.ReadAll(answer)
	return text, errors.Join(err, answer.Close())
}

// openHTTP returns the body of a successful answer, which the caller must close.
func openHTTP(ctx context.Context, method, address, token, body string) (io.ReadCloser, error) {
	request, err := http.NewRequestWithContext(ctx, method, address, strings.NewReader(body))
	if err != nil {
		return nil, err
	}
	if token != "" {
		request.Header.Set("Authorization", "Bearer "+token)
	}
	response, err := httpClient.Do(request)
	if err != nil {
		return nil, err
	}
	if response.StatusCode/100 == 2 {
		return response.Body, nil
	}
	reason, err := io.ReadAll(response.Body)
	return nil, errors.Join(fmt.Errorf("%s %s got %s: %s", method, address, response.Status, reason), err, response.Body.Close())
}

func (api endpoint) recordsURL(first, last string) string {
	query := url.Values{"gte": {first}, "lte": {last}}
	if first == last {
		query = url.Values{"name": {first}}
	}
	return api.url + "/v1/records?" + query.Encode()
}

func getOverHTTP(ctx context.Context, api endpoint, name, value string) error {
	answer, err := fetchHTTP(ctx, http.MethodGet, api.recordsURL(name, name), api.token, "")
	if err == nil && !bytes.Contains(answer, fmt.Appendf(nil, `"value":%q`, value)) {
		err = fmt.Errorf("the answer for %q is %s", name, answer)
	}
	return err
}

// listOverHTTP reads consecutive names, and decodes each row as it arrives. With encoding/json
// that would take nearly as long as the daemons do.
func listOverHTTP(ctx context.Context, api endpoint, names []string) (err error) {
	answer, err := openHTTP(ctx, http.MethodGet, api.recordsURL(names[0], names[len(names)-1]), api.token, "")
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, answer.Close()) }()
	rows := jsontext.NewDecoder(answer)
	for _, name := range names {
		var got struct {
			Name  string `json:"name"`
			Value string `json:"value"`
		}
		if err := json.UnmarshalDecode(rows, &got); err != nil || got.Name != name || got.Value != textOf(name) {
			return errors.Join(err, fmt.Errorf("the row for %q is %+v", name, got))
		}
	}
	_, err = io.Copy(io.Discard, answer) // so that the connection is used again
	return err
}

func putOverHTTP(ctx context.Context, api endpoint, name string) error {
	_, err := fetchHTTP(ctx, http.MethodPut, api.recordsURL(name, name), api.token, textOf(name))
	return err
}

// endpoint is a daemon's HTTP API.
type endpoint struct{ url, token string }

func endpointOf(p *testnet.Peer) endpoint { return endpoint{p.Status().API, p.Token()} }
