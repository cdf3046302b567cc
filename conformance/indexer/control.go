package main

import (
	"fmt"
	"net/http"
	"sync"
	"sync/atomic"
)

// status is what a test may ask, and a real indexer does not tell. It counts from the last start.
type status struct {
	// Head is the last advertisement that was processed.
	Head           string   `json:"head"`
	Advertisements int      `json:"advertisements"`
	Multihashes    int      `json:"multihashes"`
	Protocols      []string `json:"protocols"`
	Errors         []string `json:"errors"`
	// Skipped counts the advertisements that were given up after a 404.
	Skipped       int  `json:"skipped"`
	Announcements int  `json:"announcements"`
	Lookups       int  `json:"lookups"`
	Paused        bool `json:"paused"`
	// Connections counts those that it made to publishers over TCP.
	Connections int `json:"connections"`
}

type tally struct {
	mutex  sync.Mutex
	status status
}

func (t *tally) update(change func(*status)) {
	t.mutex.Lock()
	defer t.mutex.Unlock()
	change(&t.status)
}

// pause holds ingestion after the provider's record has moved, and before the entries are fetched.
type pause struct {
	armed   atomic.Pointer[hold]
	holding atomic.Bool
}

type hold struct {
	lastOnly bool
	released chan struct{}
}

func (p *pause) beforeEntries(last bool) {
	if hold := p.armed.Load(); hold != nil && (last || !hold.lastOnly) {
		p.holding.Store(true)
		<-hold.released
	}
}

// set releases the hold before it. With nil, ingestion goes on freely.
func (p *pause) set(next *hold) {
	if previous := p.armed.Swap(next); previous != nil {
		p.holding.Store(false)
		close(previous.released)
	}
}

func (in *ingester) serveStatus(w http.ResponseWriter, _ *http.Request) (err error) {
	in.tally.update(func(status *status) {
		status.Paused = in.pause.holding.Load()
		err = writeJSON(w, status)
	})
	return err
}

func (in *ingester) serveControl(_ http.ResponseWriter, r *http.Request) error {
	switch action := r.PathValue("action"); action {
	case "pause", "pause-last":
		in.pause.set(&hold{lastOnly: action == "pause-last", released: make(chan struct{})})
		return nil
	case "resume":
		in.pause.set(nil)
		return nil
	case "freeze":
		return in.state.commit(change{Frozen: new(true)})
	case "thaw":
		return in.thaw()
	case "hide":
		return in.hide()
	case "forget":
		return in.forget()
	default:
		return fmt.Errorf("there is no action %q", action)
	}
}

func (in *ingester) thaw() error {
	if err := in.state.commit(change{Frozen: new(false)}); err != nil {
		return err
	}
	for _, info := range in.state.allProviders() {
		if err := in.rewind(info.AddrInfo.ID); err != nil {
			return err
		}
	}
	return nil
}

// hide does to every provider what a week of failed polls does. A new advertisement undoes it.
func (in *ingester) hide() error {
	for _, info := range in.state.allProviders() {
		info.Inactive = true
		if err := in.state.commit(change{Provider: &info}); err != nil {
			return err
		}
	}
	return nil
}

// forget does to every provider what two weeks of failed polls do. Its entries must be advertised again.
func (in *ingester) forget() error {
	for _, info := range in.state.allProviders() {
		if err := in.state.commit(change{Forget: &info.AddrInfo.ID}); err != nil {
			return err
		}
	}
	return nil
}
