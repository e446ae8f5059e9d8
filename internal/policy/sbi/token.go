package sbi

import (
	"cmp"
	"context"
	"errors"
	"net/http"
	"net/url"
	"time"

	"golang.org/x/net/http/httpguts"
)

// token is an OAuth2 access token. One that has expired is still sent: only the producer can tell whether it will do.
type token struct {
	value string
	renew chan struct{}
}

// wantToken returns the channel on which a refusal of the service's token is reported.
func (c *Client) wantToken(s Service) <-chan struct{} {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.tokens[s] = &token{renew: make(chan struct{}, 1)}
	return c.tokens[s].renew
}

func (c *Client) token(s Service) string {
	c.mu.Lock()
	defer c.mu.Unlock()
	if t := c.tokens[s]; t != nil {
		return t.value
	}
	return ""
}

func (c *Client) renewToken(s Service) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if t := c.tokens[s]; t != nil {
		select {
		case t.renew <- struct{}{}:
		default:
		}
	}
}

func (r *Registry) fetchToken(ctx context.Context, s Service) (time.Duration, error) {
	const usualLife = 600
	form := url.Values{
		"grant_type": {"client_credentials"}, "nfInstanceId": {r.options.InstanceID},
		"nfType": {string(r.client.options.Type)}, "targetNfType": {string(s.Producer())}, "scope": {string(s)},
	}
	res, err := r.ask(ctx, Request{Method: http.MethodPost, URL: "/oauth2/token", ContentType: "application/x-www-form-urlencoded", Body: []byte(form.Encode())})
	if p, _ := errors.AsType[Problem](err); p.Status/100 == 4 && s != PolicyAuthorization { // many an NRF or BSF wants none
		return time.Minute, nil
	}
	if err != nil {
		return 0, err
	}
	var answer struct {
		Token string `json:"access_token"`
		Life  int64  `json:"expires_in"`
	}
	Decode(res.Body, &answer)
	if answer.Token == "" || len(answer.Token) > 8<<10 || !httpguts.ValidHeaderFieldValue(answer.Token) {
		return 0, errors.New("its token cannot be used")
	}
	r.client.mu.Lock()
	defer r.client.mu.Unlock()
	r.client.tokens[s].value = answer.Token
	return seconds(cmp.Or(answer.Life, usualLife), time.Second, 2*time.Hour) / 2, nil
}
