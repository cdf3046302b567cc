package main

import (
	"maps"
	"net/http"
	"net/http/httptest"
	"strconv"
	"sync"
	"time"
)

// cache stands before the find API as cid.contact's CDN does. No request header gets past it.
type cache struct {
	hits    time.Duration
	misses  time.Duration
	answers sync.Map
}

type cachedAnswer struct {
	*httptest.ResponseRecorder
	stored time.Time
}

func (c *cache) before(origin http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		key := r.URL.Path + " " + r.Header.Get("Accept")
		answer, fresh := c.fresh(key)
		if fresh {
			w.Header().Set("Age", strconv.Itoa(int(time.Since(answer.stored).Seconds())))
		} else {
			answer = cachedAnswer{httptest.NewRecorder(), time.Now()}
			origin.ServeHTTP(answer, r)
			c.answers.Store(key, answer)
		}
		maps.Copy(w.Header(), answer.Header())
		w.WriteHeader(answer.Code)
		_, _ = w.Write(answer.Body.Bytes())
	})
}

func (c *cache) fresh(key string) (cachedAnswer, bool) {
	stored, found := c.answers.Load(key)
	if !found {
		return cachedAnswer{}, false
	}
	answer := stored.(cachedAnswer)
	switch answer.Code {
	case http.StatusOK:
		return answer, time.Since(answer.stored) < c.hits
	case http.StatusNotFound:
		return answer, time.Since(answer.stored) < c.misses
	default:
		return answer, false
	}
}

func (c *cache) serveExpire(http.ResponseWriter, *http.Request) {
	c.answers.Clear()
}
