package main

import (
	"context"
	"net"
	"net/http"
	"time"

	"github.com/ipni/go-libipni/dagsync/ipnisync"
)

// setDistance makes every HTTP request over TCP take a round trip, and a new connection one more.
// go-libipni takes no client from its caller, but all of its own use the default transport.
func setDistance(roundTrip time.Duration, tally *tally) {
	transport := http.DefaultTransport.(*http.Transport)
	transport.Proxy = nil
	transport.RegisterProtocol("http", reconnecting{transport})
	transport.DialContext = func(ctx context.Context, network, address string) (net.Conn, error) {
		host, _, err := net.SplitHostPort(address)
		if err != nil {
			return nil, err
		}
		if !net.ParseIP(host).IsLoopback() {
			return nil, errNotLoopback
		}
		tally.update(func(status *status) { status.Connections++ })
		time.Sleep(roundTrip)
		connection, err := new(net.Dialer).DialContext(ctx, network, address)
		if err != nil {
			return nil, err
		}
		return distant{connection, roundTrip}, nil
	}
}

// reconnecting makes a new connection for each chunk, as storetheindex does for each advertisement's
// entries when a publisher gives no well-known answer. With one, go-libp2p clones the transport, and
// the clone does not have this.
type reconnecting struct {
	transport *http.Transport
}

func (r reconnecting) RoundTrip(request *http.Request) (*http.Response, error) {
	if request.Header.Get(ipnisync.CidSchemaHeader) == ipnisync.CidSchemaEntryChunk {
		r.transport.CloseIdleConnections()
	}
	return nil, http.ErrSkipAltProtocol
}

type distant struct {
	net.Conn
	roundTrip time.Duration
}

// Write is called once for each request, since none has a body.
func (d distant) Write(request []byte) (int, error) {
	time.Sleep(d.roundTrip)
	return d.Conn.Write(request)
}
