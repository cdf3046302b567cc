package main

import (
	"encoding/json"
	"net/http"
	"slices"
	"sync"
	"time"

	"github.com/ipfs/go-cid"
	"github.com/libp2p/go-libp2p/core/peer"
)

// progress is what /sync/status tells of each publisher. A restart forgets it.
type progress struct {
	mutex      sync.Mutex
	publishers map[peer.ID]*syncStatus
}

// syncStatus has each phase while it is under way, and its last runs, newest first.
type syncStatus struct {
	Provider          string   `json:",omitempty"`
	Scan              *phase   `json:",omitempty"`
	ScanHistory       []*phase `json:",omitempty"`
	Processing        *phase   `json:",omitempty"`
	ProcessingHistory []*phase `json:",omitempty"`
	Download          *phase   `json:",omitempty"`
	DownloadHistory   []*phase `json:",omitempty"`
}

// phase has the fields of all three phases. Each leaves the others' empty.
type phase struct {
	began time.Time

	StartTime string `json:",omitempty"`
	EndTime   string `json:",omitempty"`
	Ongoing   bool   `json:",omitempty"`
	Elapsed   string `json:",omitempty"`
	Error     string `json:",omitempty"`

	AdsScanned int    `json:",omitempty"`
	HeadAd     string `json:",omitempty"`
	CurrentAd  string `json:",omitempty"`

	// AdsProcessed counts the current advertisement too.
	AdsProcessed int `json:",omitempty"`
	AdsTotal     int `json:",omitempty"`
	AdsLeft      int `json:",omitempty"`
	ErrorCount   int `json:",omitempty"`

	BytesDownloaded     int `json:",omitempty"`
	EntryChunkCount     int `json:",omitempty"`
	ChunkMultihashCount int `json:",omitempty"`
	MultihashCount      int `json:",omitempty"`
}

const historyLength = 10

func newProgress() *progress {
	return &progress{publishers: map[peer.ID]*syncStatus{}}
}

func (p *progress) scanned(publisher peer.ID, ad cid.Cid) {
	p.update(publisher, func(s *syncStatus) {
		if s.Scan == nil {
			s.Scan = begin()
			s.Scan.HeadAd = ad.String()
		}
		s.Provider = publisher.String()
		s.Scan.AdsScanned++
		s.Scan.CurrentAd = ad.String()
	})
}

// endScan leaves no trace of a scan that failed within its first segment.
func (p *progress) endScan(publisher peer.ID, err error) {
	p.mutex.Lock()
	defer p.mutex.Unlock()
	if s, tracked := p.publishers[publisher]; tracked {
		end(&s.Scan, &s.ScanHistory, err)
	}
}

func (p *progress) beginProcessing(publisher peer.ID, total int) {
	p.update(publisher, func(s *syncStatus) {
		s.Processing = begin()
		s.Processing.AdsTotal = total
		s.Processing.AdsLeft = total
	})
}

func (p *progress) reached(publisher peer.ID, ad cid.Cid, count int) {
	p.update(publisher, func(s *syncStatus) {
		s.Processing.CurrentAd = ad.String()
		s.Processing.AdsProcessed = count
		s.Processing.AdsLeft = s.Processing.AdsTotal - count
	})
}

func (p *progress) failed(publisher peer.ID) {
	p.update(publisher, func(s *syncStatus) { s.Processing.ErrorCount++ })
}

func (p *progress) downloading(publisher peer.ID) {
	p.update(publisher, func(s *syncStatus) {
		if s.Download == nil {
			s.Download = begin()
		}
	})
}

func (p *progress) downloaded(publisher peer.ID, size, multihashes int) {
	p.update(publisher, func(s *syncStatus) {
		s.Download.BytesDownloaded += size
		s.Download.EntryChunkCount++
		s.Download.ChunkMultihashCount += multihashes
		s.Download.MultihashCount += multihashes
	})
}

func (p *progress) endProcessing(publisher peer.ID, err error) {
	p.update(publisher, func(s *syncStatus) {
		end(&s.Processing, &s.ProcessingHistory, err)
		end(&s.Download, &s.DownloadHistory, err)
	})
}

func (p *progress) update(publisher peer.ID, change func(*syncStatus)) {
	p.mutex.Lock()
	defer p.mutex.Unlock()
	if p.publishers[publisher] == nil {
		p.publishers[publisher] = &syncStatus{}
	}
	change(p.publishers[publisher])
}

func begin() *phase {
	return &phase{began: time.Now(), StartTime: now(), Ongoing: true}
}

func end(current **phase, history *[]*phase, err error) {
	ended := *current
	if ended == nil {
		return
	}
	ended.measure()
	ended.Ongoing = false
	ended.EndTime = now()
	if err != nil {
		ended.Error = err.Error()
	}
	*current = nil
	*history = slices.Insert(*history, 0, ended)
	*history = (*history)[:min(len(*history), historyLength)]
}

func (p *phase) measure() {
	if p != nil {
		p.Elapsed = time.Since(p.began).Round(time.Second).String()
	}
}

func (s *syncStatus) measured() *syncStatus {
	s.Scan.measure()
	s.Processing.measure()
	s.Download.measure()
	return s
}

func (p *progress) serveAll(w http.ResponseWriter, _ *http.Request) error {
	p.mutex.Lock()
	defer p.mutex.Unlock()
	if len(p.publishers) == 0 {
		w.WriteHeader(http.StatusNoContent)
		return nil
	}
	all := map[string]*syncStatus{}
	for publisher, s := range p.publishers {
		all[publisher.String()] = s.measured()
	}
	return writeJSON(w, all)
}

func (p *progress) servePublisher(w http.ResponseWriter, r *http.Request) error {
	publisher, err := peer.Decode(r.PathValue("publisher"))
	if err != nil {
		return err
	}
	p.mutex.Lock()
	defer p.mutex.Unlock()
	s, tracked := p.publishers[publisher]
	if !tracked {
		w.WriteHeader(http.StatusNoContent)
		return nil
	}
	return writeJSON(w, s.measured())
}

// serveAd calls an advertisement indexed even if it was skipped, but not if it was read while frozen.
func (s *state) serveAd(w http.ResponseWriter, r *http.Request) error {
	ad, err := cid.Decode(r.PathValue("cid"))
	if err != nil {
		return err
	}
	mark, processed := s.markOf(ad)
	return writeJSON(w, map[string]any{"Ad": ad.String(), "Indexed": processed && !mark.Frozen})
}

func writeJSON(w http.ResponseWriter, value any) error {
	w.Header().Set("Content-Type", "application/json; charset=utf-8")
	return json.NewEncoder(w).Encode(value)
}
