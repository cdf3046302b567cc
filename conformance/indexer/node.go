package main

import (
	"bytes"
	"fmt"

	"github.com/libp2p/go-libp2p"
	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/p2p/net/conngater"
	"github.com/libp2p/go-libp2p/p2p/transport/tcp"
	"github.com/multiformats/go-multiaddr"
	manet "github.com/multiformats/go-multiaddr/net"
)

// newNode starts a host with go-libp2p's default security and multiplexing, on TCP, with no relay
// or discovery. Its key is fixed, so that it is the same peer after a restart.
func newNode(port int) (host.Host, error) {
	key, _, err := crypto.GenerateEd25519Key(bytes.NewReader(make([]byte, 32)))
	if err != nil {
		return nil, err
	}
	gater, err := conngater.NewBasicConnectionGater(nil)
	if err != nil {
		return nil, err
	}
	return libp2p.New(
		libp2p.Identity(key),
		libp2p.Transport(tcp.NewTCPTransport),
		libp2p.ListenAddrStrings(fmt.Sprintf("/ip4/127.0.0.1/tcp/%d", port)),
		libp2p.ConnectionGater(loopbackOnly{gater}),
		libp2p.DisableRelay(),
		libp2p.DisableMetrics(),
	)
}

type loopbackOnly struct {
	*conngater.BasicConnectionGater
}

func (loopbackOnly) InterceptAddrDial(_ peer.ID, address multiaddr.Multiaddr) bool {
	return manet.IsIPLoopback(address)
}
