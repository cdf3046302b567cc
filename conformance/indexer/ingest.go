package main

import (
	"bytes"
	"context"
	"encoding/binary"
	"fmt"
	"io"
	"log"
	"os"
	"slices"
	"sync"

	"github.com/ipfs/go-cid"
	cidlink "github.com/ipld/go-ipld-prime/linking/cid"
	indexer "github.com/ipni/go-indexer-core"
	"github.com/ipni/go-indexer-core/engine"
	"github.com/ipni/go-indexer-core/store/pebble"
	"github.com/ipni/go-libipni/dagsync"
	"github.com/ipni/go-libipni/find/model"
	"github.com/ipni/go-libipni/ingest/schema"
	"github.com/ipni/go-libipni/metadata"
	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/multiformats/go-multiaddr"
	"github.com/multiformats/go-multihash"
)

// ingester puts what go-libipni has fetched and accepted into the indexers' own value store.
// It decodes nothing itself.
type ingester struct {
	subscriber *dagsync.Subscriber
	blocks     *blockStore
	values     *engine.Engine
	applied    map[cid.Cid]bool

	mutex     sync.Mutex
	status    status
	providers map[peer.ID]model.ProviderInfo
}

type status struct {
	Head           string   `json:"head"`
	Advertisements int      `json:"advertisements"`
	Multihashes    int      `json:"multihashes"`
	Protocols      []string `json:"protocols"`
	Errors         []string `json:"errors"`
}

// indexClaim is Storacha's metadata protocol, which go-libipni cannot decode.
var indexClaim = binary.AppendUvarint(nil, 0x3E0000)

// newIngester takes a nil node when it is to use HTTP alone.
func newIngester(node host.Host, topic, folder string) (*ingester, error) {
	// Pebble logs every start.
	log.SetOutput(io.Discard)
	store, err := pebble.New(folder, nil)
	log.SetOutput(os.Stderr)
	if err != nil {
		return nil, err
	}
	blocks := &blockStore{}
	links := cidlink.DefaultLinkSystem()
	links.SetReadStorage(blocks)
	links.SetWriteStorage(blocks)
	subscriber, err := dagsync.NewSubscriber(node, links, dagsync.RecvAnnounce(topic))
	if err != nil {
		return nil, err
	}
	in := &ingester{
		subscriber: subscriber,
		blocks:     blocks,
		applied:    map[cid.Cid]bool{},
		status:     status{Errors: []string{}},
		providers:  map[peer.ID]model.ProviderInfo{},
		values:     engine.New(store),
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
		if err := transports.UnmarshalBinary(ad.Metadata); err != nil && !bytes.HasPrefix(ad.Metadata, indexClaim) {
			return err
		}
		if entries, err = in.fetchEntries(publisher, ad.Entries.(cidlink.Link).Cid); err != nil {
			return err
		}
	}

	if ad.IsRm {
		err = in.values.RemoveProviderContext(signer, ad.ContextID)
	} else if len(entries) > 0 {
		err = in.values.Put(indexer.Value{ProviderID: signer, ContextID: ad.ContextID, MetadataBytes: ad.Metadata}, entries...)
	}
	if err != nil {
		return err
	}

	in.mutex.Lock()
	defer in.mutex.Unlock()
	in.providers[signer] = model.ProviderInfo{AddrInfo: peer.AddrInfo{ID: signer, Addrs: addresses}, LastAdvertisement: adCid}
	for _, protocol := range transports.Protocols() {
		if !slices.Contains(in.status.Protocols, protocol.String()) {
			in.status.Protocols = append(in.status.Protocols, protocol.String())
		}
	}
	in.status.Head = adCid.String()
	in.status.Advertisements++
	in.status.Multihashes += len(entries)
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
		// As an indexer does, so that a chunk advertised again is fetched again.
		in.blocks.drop(next)
		entries = append(entries, chunk.Entries...)
		if chunk.Next == nil {
			return entries, nil
		}
		next = chunk.Next.(cidlink.Link).Cid
	}
}

func (in *ingester) find(wanted multihash.Multihash) ([]model.ProviderResult, error) {
	values, _, err := in.values.Get(wanted)
	var results []model.ProviderResult
	for _, value := range values {
		if info, known := in.provider(value.ProviderID); known {
			results = append(results, model.ProviderResult{ContextID: value.ContextID, Metadata: value.MetadataBytes, Provider: &info.AddrInfo})
		}
	}
	return results, err
}

func (in *ingester) provider(id peer.ID) (model.ProviderInfo, bool) {
	in.mutex.Lock()
	defer in.mutex.Unlock()
	info, known := in.providers[id]
	return info, known
}
