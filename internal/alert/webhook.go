package alert

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"mime"
	"net/http"
	"net/url"
	"strings"
	"time"
)

type webhook struct {
	url    string
	asJSON bool
	client *http.Client
}

func newWebhook(address, format string, timeout time.Duration) webhook {
	return webhook{url: address, asJSON: format == "json", client: &http.Client{
		Timeout:   timeout,
		Transport: &http.Transport{Proxy: http.ProxyFromEnvironment, DisableKeepAlives: true},
		// Following a redirect would turn the POST into a GET, and report a success that told nobody.
		CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse },
	}}
}

// post names only the host in its errors: the rest of a webhook's address is usually its secret.
func (w webhook) post(ctx context.Context, e Event) error {
	req, err := w.request(ctx, e)
	if err != nil {
		return fmt.Errorf("the webhook's address: %w", withoutURL(err))
	}
	resp, err := w.client.Do(req)
	if err != nil {
		return transientError{fmt.Errorf("%s: %w", req.URL.Host, withoutURL(err))}
	}
	_ = resp.Body.Close() // Only the status matters.
	return statusError(req.URL.Host, resp.StatusCode)
}

func statusError(host string, code int) error {
	err := fmt.Errorf("%s answered %d %s", host, code, http.StatusText(code))
	switch {
	case code/100 == 2:
		return nil
	case code/100 == 3:
		return fmt.Errorf("%w: set webhook to the address that it redirects to", err)
	case code/100 == 5, code == http.StatusTooManyRequests, code == http.StatusRequestTimeout:
		return transientError{err}
	default:
		return err
	}
}

func withoutURL(err error) error {
	if urlErr, ok := errors.AsType[*url.Error](err); ok {
		return urlErr.Err
	}
	return err
}

func (w webhook) request(ctx context.Context, e Event) (*http.Request, error) {
	encode := ntfyForm
	if w.asJSON {
		encode = jsonForm
	}
	header, body, err := encode(e)
	if err != nil {
		return nil, err
	}
	req, err := http.NewRequestWithContext(ctx, http.MethodPost, w.url, bytes.NewReader(body))
	if err != nil {
		return nil, err
	}
	req.Header = header
	req.Header.Set("User-Agent", "crfs")
	return req, nil
}

// ntfyForm keeps paths and messages in the body, where they cannot be taken for headers.
func ntfyForm(e Event) (http.Header, []byte, error) {
	priority, tag := "default", "information_source"
	if e.Kind.urgent() {
		priority, tag = "high", "warning"
	}
	header := http.Header{
		"Content-Type": {"text/plain; charset=utf-8"},
		"Title":        {mime.QEncoding.Encode("utf-8", e.Kind.title())},
		"Priority":     {priority},
		"Tags":         {tag},
	}
	return header, []byte(strings.ToValidUTF8(e.Message, "?")), nil
}

func jsonForm(e Event) (http.Header, []byte, error) {
	body, err := json.Marshal(struct {
		Event
		Severity string `json:"severity"`
		Title    string `json:"title"`
	}{e, e.Kind.severity(), e.Kind.title()})
	return http.Header{"Content-Type": {"application/json"}}, body, err
}
