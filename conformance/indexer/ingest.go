package main

import (
	"context"
	"fmt"
	"slices"
	"sync"

	"github.com/ipfs/go-cid"
	cidlink "github.com/ipld/go-ipld-prime/linking/cid"
	"github.com/ipni/go-libipni/dagsync"
	"github.com/ipni/go-libipni/find/model"
	"github.com/ipni/go-libipni/ingest/schema"
	"github.com/ipni/go-libipni/metadata"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/multiformats/go-multiaddr"
	"github.com/multiformats/go-multihash"
)

// ingester keeps what go-libipni has fetched and accepted. It decodes nothing itself.
type ingester struct {
	subscriber *dagsync.Subscriber
	blocks     *blockStore
	applied    map[cid.Cid]bool

	mutex     sync.Mutex
	status    status
	addresses map[peer.ID][]multiaddr.Multiaddr
	records   map[string][]record
}

type status struct {
	Head           string   `json:"head"`
	Advertisements int      `json:"advertisements"`
	Multihashes    int      `json:"multihashes"`
	Protocols      []string `json:"protocols"`
	Errors         []string `json:"errors"`
}

type record struct {
	provider  peer.ID
	contextID []byte
	metadata  []byte
}

func newIngester() (*ingester, error) {
	blocks := &blockStore{}
	links := cidlink.DefaultLinkSystem()
	links.SetReadStorage(blocks)
	links.SetWriteStorage(blocks)
	subscriber, err := dagsync.NewSubscriber(nil, links, dagsync.RecvAnnounce(""))
	if err != nil {
		return nil, err
	}
	in := &ingester{
		subscriber: subscriber,
		blocks:     blocks,
		applied:    map[cid.Cid]bool{},
		status:     status{Errors: []string{}},
		addresses:  map[peer.ID][]multiaddr.Multiaddr{},
		records:    map[string][]record{},
	}
	finished, _ := subscriber.OnSyncFinished()
	go func() {
		for event := range finished {
			err := event.Err
			if err == nil {
				err = in.applyChain(event.PeerID, event.Cid)
			}
			if err != nil {
				in.mutex.Lock()
				in.status.Errors = append(in.status.Errors, err.Error())
				in.mutex.Unlock()
			}
		}
	}()
	return in, nil
}

// applyChain applies the advertisements up to head that are new, oldest first.
func (in *ingester) applyChain(publisher peer.ID, head cid.Cid) error {
	if head == cid.Undef || in.applied[head] {
		return nil
	}
	ad, err := schema.BytesToAdvertisement(head, in.blocks.bytes(head))
	if err != nil {
		return err
	}
	if err := in.applyChain(publisher, ad.PreviousCid()); err != nil {
		return err
	}
	if err := in.apply(publisher, head, ad); err != nil {
		return fmt.Errorf("advertisement %s: %w", head, err)
	}
	in.applied[head] = true
	return nil
}

func (in *ingester) apply(publisher peer.ID, adCid cid.Cid, ad schema.Advertisement) error {
	if err := ad.Validate(); err != nil {
		return err
	}
	signer, err := ad.VerifySignature()
	if err != nil {
		return err
	}
	if signer != publisher || ad.Provider != signer.String() {
		return fmt.Errorf("signed by %s for %s, and published by %s", signer, ad.Provider, publisher)
	}
	var addresses []multiaddr.Multiaddr
	for _, text := range ad.Addresses {
		address, err := multiaddr.NewMultiaddr(text)
		if err != nil {
			return err
		}
		addresses = append(addresses, address)
	}
	transports := metadata.Default.New()
	var entries []multihash.Multihash
	if ad.Entries != schema.NoEntries {
		if err := transports.UnmarshalBinary(ad.Metadata); err != nil {
			return err
		}
		if entries, err = in.fetchEntries(publisher, ad.Entries.(cidlink.Link).Cid); err != nil {
			return err
		}
	}

	in.mutex.Lock()
	defer in.mutex.Unlock()
	in.addresses[signer] = addresses
	for _, entry := range entries {
		in.records[string(entry)] = append(in.records[string(entry)], record{signer, ad.ContextID, ad.Metadata})
	}
	for _, protocol := range transports.Protocols() {
		if !slices.Contains(in.status.Protocols, protocol.String()) {
			in.status.Protocols = append(in.status.Protocols, protocol.String())
		}
	}
	in.status.Head = adCid.String()
	in.status.Advertisements++
	in.status.Multihashes = len(in.records)
	return nil
}

func (in *ingester) fetchEntries(publisher peer.ID, first cid.Cid) ([]multihash.Multihash, error) {
	if err := in.subscriber.SyncEntries(context.Background(), peer.AddrInfo{ID: publisher}, first); err != nil {
		return nil, err
	}
	var entries []multihash.Multihash
	for next := first; ; {
		chunk, err := schema.BytesToEntryChunk(next, in.blocks.bytes(next))
		if err != nil {
			return nil, err
		}
		entries = append(entries, chunk.Entries...)
		if chunk.Next == nil {
			return entries, nil
		}
		next = chunk.Next.(cidlink.Link).Cid
	}
}

func (in *ingester) find(wanted multihash.Multihash) []model.ProviderResult {
	in.mutex.Lock()
	defer in.mutex.Unlock()
	var results []model.ProviderResult
	for _, found := range in.records[string(wanted)] {
		provider := &peer.AddrInfo{ID: found.provider, Addrs: in.addresses[found.provider]}
		results = append(results, model.ProviderResult{ContextID: found.contextID, Metadata: found.metadata, Provider: provider})
	}
	return results
}
