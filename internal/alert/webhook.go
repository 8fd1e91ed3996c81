package alert

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"time"
	"unicode"
)

type webhook struct {
	url    string
	format string
	client *http.Client
}

func newWebhook(address, format string, timeout time.Duration) webhook {
	return webhook{url: address, format: format, client: &http.Client{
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
		return transientError{error: fmt.Errorf("%s: %w", req.URL.Host, withoutURL(err))}
	}
	defer resp.Body.Close() //nolint:errcheck // it was only read
	code := resp.StatusCode
	if code/100 == 2 {
		return nil
	}
	err = fmt.Errorf("%s answered %d %s", req.URL.Host, code, http.StatusText(code))
	if code/100 == 3 {
		return fmt.Errorf("%w: set webhook to the address that it redirects to", err)
	}
	if reason := refusal(resp.Body, req.URL); reason != "" {
		err = fmt.Errorf("%w: %s", err, reason)
	}
	if code/100 == 5 || code == http.StatusTooManyRequests || code == http.StatusRequestTimeout {
		seconds, _ := strconv.ParseFloat(resp.Header.Get("Retry-After"), 64) // 0 if there is none
		return transientError{err, time.Duration(min(seconds, maxRetryAfter.Seconds()) * float64(time.Second))}
	}
	return err
}

const (
	maxRetryAfter = 5 * time.Minute
	maxRefusal    = 300 // bytes of a refusal's body that are shown
	minSecret     = 6   // shorter parts of an address are words such as "api"
)

// refusal returns the start of a body as one printable line, without the parts of the address that it repeats.
func refusal(body io.Reader, address *url.URL) string {
	start, _ := io.ReadAll(io.LimitReader(body, 16<<10)) // whatever came before a failure will do
	text := string(start)
	password, _ := address.User.Password()
	secrets := strings.FieldsFunc(address.Path+"/"+address.EscapedPath()+"/"+password, func(r rune) bool { return r == '/' })
	for _, values := range address.Query() {
		for _, value := range values {
			secrets = append(secrets, value, url.QueryEscape(value))
		}
	}
	for _, secret := range secrets {
		if len(secret) >= minSecret && !slices.Contains([]string{"message", "webhooks", "services"}, secret) {
			text = strings.ReplaceAll(text, secret, "...")
		}
	}
	words := strings.FieldsFunc(strings.ToValidUTF8(text, "?"), func(r rune) bool { return r == ' ' || !unicode.IsPrint(r) })
	return clip(strings.Join(words, " "), maxRefusal)
}

func withoutURL(err error) error {
	if urlErr, ok := errors.AsType[*url.Error](err); ok {
		return urlErr.Err
	}
	return err
}

func (w webhook) request(ctx context.Context, e Event) (*http.Request, error) {
	header, body, err := encode(w.format, e)
	if err != nil {
		return nil, err
	}
	req, err := http.NewRequestWithContext(ctx, http.MethodPost, w.url, bytes.NewReader(body))
	if err != nil {
		return nil, err
	}
	req.Header = header
	req.Header.Set("User-Agent", "crfs")
	if query := req.URL.Query(); w.format == "discord" && !query.Has("wait") {
		// Without it Discord reports success for a message that it then fails to save.
		query.Set("wait", "true")
		req.URL.RawQuery = query.Encode()
	}
	return req, nil
}
