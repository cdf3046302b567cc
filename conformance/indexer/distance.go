package main

import (
	"context"
	"net"
	"net/http"
	"time"
)

// setDistance makes every HTTP request over TCP take a round trip, and a new connection one more.
// go-libipni takes no client from its caller, but all of its own use the default transport.
func setDistance(roundTrip time.Duration) {
	transport := http.DefaultTransport.(*http.Transport)
	transport.Proxy = nil
	transport.DialContext = func(ctx context.Context, network, address string) (net.Conn, error) {
		host, _, err := net.SplitHostPort(address)
		if err != nil {
			return nil, err
		}
		if !net.ParseIP(host).IsLoopback() {
			return nil, errNotLoopback
		}
		time.Sleep(roundTrip)
		connection, err := new(net.Dialer).DialContext(ctx, network, address)
		if err != nil {
			return nil, err
		}
		return distant{connection, roundTrip}, nil
	}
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
