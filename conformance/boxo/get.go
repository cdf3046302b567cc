package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"slices"
	"time"

	bitswap "github.com/ipfs/boxo/bitswap/client"
	"github.com/ipfs/boxo/bitswap/network/httpnet"
	"github.com/ipfs/boxo/blockservice"
	"github.com/ipfs/boxo/blockstore"
	"github.com/ipfs/boxo/files"
	"github.com/ipfs/boxo/ipld/merkledag"
	unixfile "github.com/ipfs/boxo/ipld/unixfs/file"
	routing "github.com/ipfs/boxo/routing/http/client"
	"github.com/ipfs/boxo/routing/http/contentrouter"
	"github.com/ipfs/go-cid"
	"github.com/ipfs/go-datastore"
	"github.com/ipfs/go-datastore/sync"
	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/peer"
	blankhost "github.com/libp2p/go-libp2p/p2p/host/blank"
	"github.com/libp2p/go-libp2p/p2p/host/eventbus"
	"github.com/libp2p/go-libp2p/p2p/host/peerstore/pstoremem"
	"github.com/libp2p/go-libp2p/p2p/net/swarm"
)

// get finds a file or folder through one router, and fetches it over HTTP with boxo's default settings.
// SSL_CERT_FILE names an authority to trust, and GOLOG_LOG_LEVEL=httpnet=debug says why a fetch fails.
func get(arguments []string) error {
	flags := flag.NewFlagSet("get", flag.ExitOnError)
	router := flags.String("router", "", "the URL of a delegated routing service")
	timeout := flags.Duration("timeout", 2*time.Minute, "when to give up")
	if err := flags.Parse(arguments); err != nil {
		return err
	}
	if *router == "" || flags.NArg() != 2 {
		return errors.New("usage: boxo get -router URL [-timeout DURATION] CID OUTPUT")
	}
	root, err := cid.Decode(flags.Arg(0))
	if err != nil {
		return err
	}

	ctx, cancel := context.WithTimeout(context.Background(), *timeout)
	defer cancel()
	blocks, err := blocksThrough(ctx, *router)
	if err != nil {
		return err
	}
	dag := merkledag.NewReadOnlyDagService(merkledag.NewSession(ctx, merkledag.NewDAGService(blocks)))
	node, err := dag.Get(ctx, root)
	if err != nil {
		return fmt.Errorf("no provider gave the root: %w", err)
	}
	content, err := unixfile.NewUnixfsFile(ctx, dag, node)
	if err != nil {
		return err
	}
	return files.WriteTo(content, flags.Arg(1))
}

func blocksThrough(ctx context.Context, routerURL string) (blockservice.BlockService, error) {
	// The library's own filter is for programs that speak only Bitswap. Those that retrieve over HTTP add to it.
	protocols := append(slices.Clone(routing.DefaultProtocolFilter), "transport-ipfs-gateway-http")
	router, err := routing.New(routerURL, routing.WithProtocolFilter(protocols))
	if err != nil {
		return nil, err
	}
	self, err := hostWithoutTransports()
	if err != nil {
		return nil, err
	}
	network := httpnet.New(self)
	store := blockstore.NewBlockstore(sync.MutexWrap(datastore.NewMapDatastore()))
	exchange := bitswap.New(ctx, network, contentrouter.NewContentRoutingClient(router), store)
	network.Start(exchange)
	return blockservice.New(store, exchange), nil
}

// httpnet keeps its addresses in a libp2p host. This one can dial nothing.
func hostWithoutTransports() (host.Host, error) {
	key, _, err := crypto.GenerateEd25519Key(nil)
	if err != nil {
		return nil, err
	}
	id, err := peer.IDFromPrivateKey(key)
	if err != nil {
		return nil, err
	}
	peers, err := pstoremem.NewPeerstore()
	if err != nil {
		return nil, err
	}
	if err := peers.AddPrivKey(id, key); err != nil {
		return nil, err
	}
	network, err := swarm.NewSwarm(id, peers, eventbus.NewBus())
	if err != nil {
		return nil, err
	}
	return blankhost.NewBlankHost(network), nil
}
