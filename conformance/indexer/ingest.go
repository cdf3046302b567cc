package main

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/ipfs/go-cid"
	"github.com/ipld/go-ipld-prime"
	cidlink "github.com/ipld/go-ipld-prime/linking/cid"
	indexer "github.com/ipni/go-indexer-core"
	"github.com/ipni/go-libipni/dagsync"
	"github.com/ipni/go-libipni/ingest/schema"
	"github.com/ipni/go-libipni/metadata"
	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/multiformats/go-multiaddr"
)

// ingester applies what go-libipni has fetched and accepted, in storetheindex's order and with its
// answers to failure. It decodes nothing itself.
type ingester struct {
	subscriber *dagsync.Subscriber
	blocks     *blockStore
	state      *state
	progress   *progress
	tally      *tally
	pause      pause
}

// pending is an advertisement that a sync has fetched and has yet to apply.
type pending struct {
	schema.Advertisement
	cid cid.Cid
	// removed is set if a later advertisement of the same sync removes its context.
	removed bool
}

// run is one pass over a publisher's pending advertisements.
type run struct {
	publisher peer.ID
	// addresses are those of the newest advertisement that has any.
	addresses []string
	frozen    bool
}

// segment is how many advertisements storetheindex scans between reports of its progress.
const segment = 2000

// indexClaim is Storacha's metadata protocol, which go-libipni cannot decode.
var indexClaim = binary.AppendUvarint(nil, 0x3E0000)

// newIngester takes a nil node when it is to use HTTP alone.
func newIngester(node host.Host, topic string, idle time.Duration, state *state, tally *tally) (*ingester, error) {
	in := &ingester{blocks: &blockStore{}, state: state, progress: newProgress(), tally: tally}
	links := cidlink.DefaultLinkSystem()
	links.SetReadStorage(in.blocks)
	links.SetWriteStorage(in.blocks)
	var err error
	in.subscriber, err = dagsync.NewSubscriber(node, links,
		dagsync.RecvAnnounce(topic),
		dagsync.WithLastKnownSync(state.lastProcessed),
		dagsync.SegmentDepthLimit(segment),
		dagsync.BlockHook(in.scanned),
		dagsync.BlockSyncAfterDone(),
		dagsync.IdleHandlerTTL(idle),
	)
	if err != nil {
		return nil, err
	}
	finished, _ := in.subscriber.OnSyncFinished()
	go func() {
		for event := range finished {
			in.progress.endScan(event.PeerID, event.Err)
			err := event.Err
			if err == nil {
				// The subscriber now counts this head as synced, so after a failure it ignores it.
				err = in.applyChain(event.PeerID, event.Cid)
			}
			if err != nil {
				in.fail(event.PeerID, err)
			}
			in.subscriber.UnblockSync(event.PeerID)
		}
	}()
	return in, nil
}

// scanned is called for every block that the subscriber has fetched, and tells it where to go on.
func (in *ingester) scanned(publisher peer.ID, block cid.Cid, actions dagsync.SegmentSyncActions) {
	ad, err := schema.BytesToAdvertisement(block, in.blocks.bytes(block))
	_, processed := in.state.markOf(block)
	if err != nil || processed {
		actions.SetNextSyncCid(cid.Undef)
		return
	}
	in.progress.scanned(publisher, block)
	actions.SetNextSyncCid(ad.PreviousCid())
}

// unprocessed gives the advertisements up to head that have no mark, oldest first.
func (in *ingester) unprocessed(head cid.Cid) ([]pending, error) {
	var ads []pending
	removed := map[string]bool{}
	for next := head; next.Defined(); {
		if _, processed := in.state.markOf(next); processed {
			break
		}
		ad, err := schema.BytesToAdvertisement(next, in.blocks.bytes(next))
		if err != nil {
			return nil, err
		}
		ads = append(ads, pending{Advertisement: ad, cid: next, removed: !ad.IsRm && removed[string(ad.ContextID)]})
		if ad.IsRm {
			removed[string(ad.ContextID)] = true
		}
		next = ad.PreviousCid()
	}
	slices.Reverse(ads)
	return ads, nil
}

func (in *ingester) applyChain(publisher peer.ID, head cid.Cid) (err error) {
	ads, err := in.unprocessed(head)
	if err != nil || len(ads) == 0 {
		return err
	}
	run := run{publisher: publisher, frozen: in.state.isFrozen()}
	for _, ad := range ads {
		if err := verify(publisher, ad); err != nil {
			return fmt.Errorf("advertisement %s: %w", ad.cid, err)
		}
		if len(ad.Addresses) > 0 {
			run.addresses = ad.Addresses
		}
	}

	in.progress.beginProcessing(publisher, len(ads))
	defer func() { in.progress.endProcessing(publisher, err) }()
	for place, ad := range ads {
		if !ad.removed {
			in.progress.reached(publisher, ad.cid, place+1)
			if err := in.apply(run, ad, len(ads)-place-1); err != nil {
				in.progress.failed(publisher)
				if !errors.Is(err, ipld.ErrNotExists{}) {
					return fmt.Errorf("error while ingesting ad %s: %w", ad.cid, err)
				}
				in.tally.update(func(status *status) { status.Skipped++ })
			}
			if err := in.setLastError(publisher, nil); err != nil {
				return err
			}
		}
		if err := in.state.commit(change{Processed: &mark{publisher, ad.cid, run.frozen}}); err != nil {
			return err
		}
		in.blocks.drop(ad.cid)
		in.tally.update(func(status *status) {
			status.Head = ad.cid.String()
			status.Advertisements++
		})
	}
	return nil
}

// verify is stricter than storetheindex, which lets any key sign for any provider.
func verify(publisher peer.ID, ad pending) error {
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
	return nil
}

func (in *ingester) apply(run run, ad pending, lag int) error {
	// The provider's record moves first, so it proves nothing of the entries.
	if err := in.register(run, ad.cid, lag); err != nil {
		return fmt.Errorf("could not update provider info: %w", err)
	}
	value := indexer.Value{ProviderID: run.publisher, ContextID: ad.ContextID, MetadataBytes: ad.Metadata}
	if ad.IsRm {
		return in.state.commit(change{Remove: &value})
	}
	if ad.Entries == schema.NoEntries || run.frozen {
		return nil
	}
	transports := metadata.Default.New()
	if err := transports.UnmarshalBinary(ad.Metadata); err != nil && !bytes.HasPrefix(ad.Metadata, indexClaim) {
		return err
	}
	in.tally.update(func(status *status) {
		for _, protocol := range transports.Protocols() {
			if !slices.Contains(status.Protocols, protocol.String()) {
				status.Protocols = append(status.Protocols, protocol.String())
			}
		}
	})
	in.progress.downloading(run.publisher)
	in.pause.beforeEntries(lag == 0)
	return in.applyEntries(value, ad.Entries.(cidlink.Link).Cid)
}

// applyEntries stores each chunk as it arrives, so those before a failure stay.
func (in *ingester) applyEntries(value indexer.Value, first cid.Cid) error {
	publisher := peer.AddrInfo{ID: value.ProviderID}
	for next := first; ; {
		if err := in.subscriber.SyncOneEntry(context.Background(), publisher, next); err != nil {
			if next == first {
				return fmt.Errorf("failed to sync first entry while checking entries type: %w", err)
			}
			return fmt.Errorf("failed to sync entries: %w", err)
		}
		block := in.blocks.bytes(next)
		// As an indexer does, so that a chunk advertised again is fetched again.
		in.blocks.drop(next)
		chunk, err := schema.BytesToEntryChunk(next, block)
		if err != nil {
			return err
		}
		if err := in.state.commit(change{Put: &value, Multihashes: chunk.Entries}); err != nil {
			return err
		}
		in.progress.downloaded(publisher.ID, len(block), len(chunk.Entries))
		in.tally.update(func(status *status) { status.Multihashes += len(chunk.Entries) })
		if chunk.Next == nil {
			return nil
		}
		next = chunk.Next.(cidlink.Link).Cid
	}
}

func (in *ingester) register(run run, ad cid.Cid, lag int) error {
	info, known := in.state.provider(run.publisher)
	if !known && run.frozen {
		return errors.New("cannot register new provider: indexer frozen")
	}
	info.AddrInfo = peer.AddrInfo{ID: run.publisher}
	for _, text := range run.addresses {
		address, err := multiaddr.NewMultiaddr(text)
		if err != nil {
			return err
		}
		info.AddrInfo.Addrs = append(info.AddrInfo.Addrs, address)
	}
	info.Publisher = &peer.AddrInfo{ID: run.publisher, Addrs: in.subscriber.HttpPeerStore().Addrs(run.publisher)}
	info.Inactive = false
	if info.LastAdvertisement != ad {
		info.LastAdvertisement = ad
		info.LastAdvertisementTime = now()
		info.Lag = lag
	}
	return in.state.commit(change{Provider: &info})
}

func (in *ingester) fail(publisher peer.ID, cause error) {
	err := errors.Join(cause, in.setLastError(publisher, cause))
	in.tally.update(func(status *status) { status.Errors = append(status.Errors, err.Error()) })
}

// setLastError does nothing for a provider that is not registered, whose errors are therefore unseen.
func (in *ingester) setLastError(provider peer.ID, cause error) error {
	info, known := in.state.provider(provider)
	if !known || (cause == nil && info.LastError == "") {
		return nil
	}
	info.LastError = ""
	info.LastErrorTime = ""
	if cause != nil {
		info.LastError = cause.Error()
		info.LastErrorTime = now()
	}
	return in.state.commit(change{Provider: &info})
}

// now is in whole seconds, as all of storetheindex's times are.
func now() string {
	return time.Now().UTC().Format(time.RFC3339)
}
