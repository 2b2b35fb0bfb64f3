package bench

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"strings"

	"github.com/skipgraph/skipgraph/internal/rig/testnet"
)

// httpClient keeps a connection for each caller, where the default keeps two.
var httpClient = &http.Client{Transport: &http.Transport{MaxIdleConnsPerHost: callers}}

type textRecord struct{ Name, Value string }

func fetchHTTP(ctx context.Context, method, address, token, body string) ([]byte, error) {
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
	answer, err := io.ReadAll(response.Body)
	if response.StatusCode/100 != 2 {
		err = errors.Join(err, fmt.Errorf("%s %s got %s: %s", method, address, response.Status, answer))
	}
	return answer, errors.Join(err, response.Body.Close())
}

func rangeOverHTTP(ctx context.Context, api endpoint, first, last string) ([]byte, error) {
	query := url.Values{"gte": {first}, "lte": {last}}
	if first == last {
		query = url.Values{"name": {first}}
	}
	return fetchHTTP(ctx, http.MethodGet, api.url+"/v1/records?"+query.Encode(), api.token, "")
}

func getOverHTTP(ctx context.Context, api endpoint, name, value string) error {
	answer, err := rangeOverHTTP(ctx, api, name, name)
	if err == nil && !bytes.Contains(answer, fmt.Appendf(nil, `"value":%q`, value)) {
		err = fmt.Errorf("the answer for %q is %s", name, answer)
	}
	return err
}

// listOverHTTP reads consecutive names, and decodes each row as a caller would.
func listOverHTTP(ctx context.Context, api endpoint, names []string) error {
	answer, err := rangeOverHTTP(ctx, api, names[0], names[len(names)-1])
	if err != nil {
		return err
	}
	rows := json.NewDecoder(bytes.NewReader(answer))
	for _, name := range names {
		var got textRecord
		if err := rows.Decode(&got); err != nil || got != (textRecord{name, textOf(name)}) {
			return errors.Join(err, fmt.Errorf("the row for %q is %+v", name, got))
		}
	}
	return nil
}

func putOverHTTP(ctx context.Context, api endpoint, name string) error {
	_, err := fetchHTTP(ctx, http.MethodPut, api.url+"/v1/records?"+url.Values{"name": {name}}.Encode(), api.token, textOf(name))
	return err
}

// endpoint is a daemon's HTTP API.
type endpoint struct{ url, token string }

func endpointOf(p *testnet.Peer) endpoint { return endpoint{p.Status().API, p.Token()} }
