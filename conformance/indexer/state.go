package main

import (
	"context"
	"encoding/json"
	"io"
	"log"
	"os"
	"path/filepath"
	"sync"

	"github.com/ipfs/go-cid"
	indexer "github.com/ipni/go-indexer-core"
	"github.com/ipni/go-indexer-core/engine"
	"github.com/ipni/go-indexer-core/store/pebble"
	"github.com/ipni/go-libipni/find/model"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/multiformats/go-multihash"
)

// state is what an indexer keeps across a restart. Pebble buffers its log, which SIGKILL would lose,
// so every change goes to a journal, from which each start fills a new pebble store.
type state struct {
	mutex     sync.Mutex
	journal   *json.Encoder
	values    *engine.Engine
	providers map[peer.ID]model.ProviderInfo
	processed map[cid.Cid]mark
	latest    map[peer.ID]cid.Cid
	frozen    bool
}

// change is a line of the journal. It has one field, but for Put with its Multihashes.
type change struct {
	Put         *indexer.Value        `json:",omitempty"`
	Multihashes []multihash.Multihash `json:",omitempty"`
	Remove      *indexer.Value        `json:",omitempty"`
	Provider    *model.ProviderInfo   `json:",omitempty"`
	Forget      *peer.ID              `json:",omitempty"`
	Processed   *mark                 `json:",omitempty"`
	Frozen      *bool                 `json:",omitempty"`
}

// mark says that an advertisement will not be read again.
type mark struct {
	Publisher peer.ID
	Ad        cid.Cid
	Frozen    bool
}

func openState(folder string) (*state, error) {
	values := filepath.Join(folder, "values")
	if err := os.RemoveAll(values); err != nil {
		return nil, err
	}
	// Pebble logs every start.
	log.SetOutput(io.Discard)
	store, err := pebble.New(values, nil)
	log.SetOutput(os.Stderr)
	if err != nil {
		return nil, err
	}
	file, err := os.OpenFile(filepath.Join(folder, "journal"), os.O_CREATE|os.O_RDWR|os.O_APPEND, 0o600)
	if err != nil {
		return nil, err
	}
	s := &state{
		journal:   json.NewEncoder(file),
		values:    engine.New(store),
		providers: map[peer.ID]model.ProviderInfo{},
		processed: map[cid.Cid]mark{},
		latest:    map[peer.ID]cid.Cid{},
	}
	lines := json.NewDecoder(file)
	for {
		var line change
		if lines.Decode(&line) != nil {
			// A kill may have cut the last line short.
			return s, file.Truncate(lines.InputOffset())
		}
		if err := s.apply(line); err != nil {
			return nil, err
		}
	}
}

func (s *state) commit(c change) error {
	s.mutex.Lock()
	defer s.mutex.Unlock()
	if err := s.journal.Encode(c); err != nil {
		return err
	}
	return s.apply(c)
}

func (s *state) apply(c change) error {
	switch {
	case c.Put != nil:
		return s.values.Put(*c.Put, c.Multihashes...)
	case c.Remove != nil:
		return s.values.RemoveProviderContext(c.Remove.ProviderID, c.Remove.ContextID)
	case c.Provider != nil:
		s.providers[c.Provider.AddrInfo.ID] = *c.Provider
	case c.Forget != nil:
		// The marks stay, so the old chain is not read again.
		delete(s.providers, *c.Forget)
		return s.values.RemoveProvider(context.Background(), *c.Forget)
	case c.Processed != nil:
		s.processed[c.Processed.Ad] = *c.Processed
		s.latest[c.Processed.Publisher] = c.Processed.Ad
	case c.Frozen != nil && *c.Frozen:
		s.freeze()
	case c.Frozen != nil:
		s.thaw()
	}
	return nil
}

func (s *state) freeze() {
	s.frozen = true
	for id, info := range s.providers {
		info.FrozenAt = info.LastAdvertisement
		info.FrozenAtTime = info.LastAdvertisementTime
		s.providers[id] = info
	}
}

// thaw goes back to where each provider was frozen, so that the next sync reads what was left out.
func (s *state) thaw() {
	s.frozen = false
	for ad, mark := range s.processed {
		if mark.Frozen {
			delete(s.processed, ad)
		}
	}
	for id, info := range s.providers {
		if info.FrozenAt.Defined() {
			s.latest[id] = info.FrozenAt
		}
		info.FrozenAt = cid.Undef
		info.FrozenAtTime = ""
		s.providers[id] = info
	}
}

func (s *state) isFrozen() bool {
	s.mutex.Lock()
	defer s.mutex.Unlock()
	return s.frozen
}

func (s *state) markOf(ad cid.Cid) (mark, bool) {
	s.mutex.Lock()
	defer s.mutex.Unlock()
	found, known := s.processed[ad]
	return found, known
}

func (s *state) lastProcessed(publisher peer.ID) (cid.Cid, bool) {
	s.mutex.Lock()
	defer s.mutex.Unlock()
	ad, known := s.latest[publisher]
	return ad, known
}

func (s *state) provider(id peer.ID) (model.ProviderInfo, bool) {
	s.mutex.Lock()
	defer s.mutex.Unlock()
	info, known := s.providers[id]
	return info, known
}

func (s *state) allProviders() []model.ProviderInfo {
	s.mutex.Lock()
	defer s.mutex.Unlock()
	var all []model.ProviderInfo
	for _, info := range s.providers {
		all = append(all, info)
	}
	return all
}

func (s *state) find(wanted multihash.Multihash) ([]model.ProviderResult, error) {
	values, _, err := s.values.Get(wanted)
	var results []model.ProviderResult
	for _, value := range values {
		if info, known := s.provider(value.ProviderID); known && !info.Inactive {
			results = append(results, model.ProviderResult{
				ContextID: value.ContextID,
				Metadata:  value.MetadataBytes,
				Provider:  &info.AddrInfo,
			})
		}
	}
	return results, err
}
