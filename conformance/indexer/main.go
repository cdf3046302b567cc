// Command indexer puts go-libipni's subscriber and go-indexer-core's pebble store behind a loopback
// HTTP listener, so that tests can have IPNI's own code receive, fetch, verify, decode and store a
// publisher's chain.
//
// It dials only loopback addresses. When it is ready it prints its URL, and with -topic its libp2p address.
//
//	PUT  /announce        an announce message, as an indexer takes it
//	POST /sync            a multiaddr ending in /p2p/ID; reads that publisher's signed head and syncs
//	GET  /cid/{cid}       the find API, with /multihash/{multihash} and /providers/{id}
//	GET  /status          how far ingestion has come, and every error met
//	GET  /ask             ?url=&cid= asks another find API through go-libipni's client
package main

import (
	"encoding/json"
	"errors"
	"flag"
	"fmt"
	"io"
	"log"
	"net"
	"net/http"
	"net/url"
	"time"

	"github.com/ipfs/go-cid"
	"github.com/ipni/go-libipni/announce/message"
	findclient "github.com/ipni/go-libipni/find/client"
	"github.com/ipni/go-libipni/rwriter"
	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/multiformats/go-multiaddr"
	manet "github.com/multiformats/go-multiaddr/net"
)

func main() {
	port := flag.Int("port", 0, "the loopback port to listen on; 0 picks a free one")
	folder := flag.String("store", "", "the folder of the pebble store")
	topic := flag.String("topic", "", "the gossipsub topic to join; without it there is no libp2p host")
	p2pPort := flag.Int("p2p-port", 0, "the loopback port of the libp2p host")
	flag.Parse()

	var node host.Host
	var p2pAddress string
	if *topic != "" {
		var err error
		if node, err = newNode(*p2pPort); err != nil {
			log.Fatal(err)
		}
		p2pAddress = fmt.Sprintf("%s/p2p/%s", node.Addrs()[0], node.ID())
	}
	ingester, err := newIngester(node, *topic, *folder)
	if err != nil {
		log.Fatal(err)
	}
	listener, err := net.Listen("tcp", fmt.Sprintf("127.0.0.1:%d", *port))
	if err != nil {
		log.Fatal(err)
	}
	routes := http.NewServeMux()
	routes.Handle("PUT /announce", handler(ingester.serveAnnounce))
	routes.Handle("POST /sync", handler(ingester.serveSync))
	routes.Handle("GET /cid/", handler(ingester.serveFind))
	routes.Handle("GET /multihash/", handler(ingester.serveFind))
	routes.Handle("GET /providers/{id}", handler(ingester.serveProvider))
	routes.Handle("GET /status", handler(ingester.serveStatus))
	routes.Handle("GET /ask", handler(serveAsk))
	fmt.Printf("http://%s %s\n", listener.Addr(), p2pAddress)
	server := http.Server{Handler: routes, ReadHeaderTimeout: 10 * time.Second}
	log.Fatal(server.Serve(listener))
}

type handler func(http.ResponseWriter, *http.Request) error

func (h handler) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	if err := h(w, r); err != nil {
		http.Error(w, err.Error(), http.StatusBadRequest)
	}
}

func (in *ingester) serveAnnounce(w http.ResponseWriter, r *http.Request) error {
	var announcement message.Message
	if err := announcement.UnmarshalCBOR(r.Body); err != nil {
		return err
	}
	addresses, err := announcement.GetAddrs()
	if err != nil {
		return err
	}
	publisher, err := loopbackPublisher(addresses...)
	if err != nil {
		return err
	}
	if err := in.subscriber.Announce(r.Context(), announcement.Cid, publisher); err != nil {
		return err
	}
	w.WriteHeader(http.StatusNoContent)
	return nil
}

func (in *ingester) serveSync(_ http.ResponseWriter, r *http.Request) error {
	text, err := io.ReadAll(r.Body)
	if err != nil {
		return err
	}
	address, err := multiaddr.NewMultiaddr(string(text))
	if err != nil {
		return err
	}
	publisher, err := loopbackPublisher(address)
	if err != nil {
		return err
	}
	_, err = in.subscriber.SyncAdChain(r.Context(), publisher)
	return err
}

func (in *ingester) serveFind(w http.ResponseWriter, r *http.Request) error {
	response, err := rwriter.New(w, r, rwriter.WithPreferJson(true))
	if err != nil {
		return err
	}
	results, err := in.find(response.Multihash())
	if err != nil {
		return err
	}
	if len(results) == 0 {
		http.NotFound(w, r)
		return nil
	}
	writer := rwriter.NewProviderResponseWriter(response)
	for _, result := range results {
		if err := writer.WriteProviderResult(result); err != nil {
			return err
		}
	}
	return writer.Close()
}

func (in *ingester) serveProvider(w http.ResponseWriter, r *http.Request) error {
	id, err := peer.Decode(r.PathValue("id"))
	if err != nil {
		return err
	}
	info, known := in.provider(id)
	if !known {
		http.NotFound(w, r)
		return nil
	}
	return json.NewEncoder(w).Encode(info)
}

func (in *ingester) serveStatus(w http.ResponseWriter, _ *http.Request) error {
	in.mutex.Lock()
	defer in.mutex.Unlock()
	return json.NewEncoder(w).Encode(in.status)
}

func serveAsk(w http.ResponseWriter, r *http.Request) error {
	target, err := url.Parse(r.FormValue("url"))
	if err != nil {
		return err
	}
	if !net.ParseIP(target.Hostname()).IsLoopback() {
		return errNotLoopback
	}
	wanted, err := cid.Decode(r.FormValue("cid"))
	if err != nil {
		return err
	}
	client, err := findclient.New(target.String())
	if err != nil {
		return err
	}
	found, err := client.Find(r.Context(), wanted.Hash())
	if err != nil {
		return err
	}
	providers, err := client.ListProviders(r.Context())
	if err != nil {
		return err
	}
	return json.NewEncoder(w).Encode(map[string]any{"found": found, "providers": providers})
}

var errNotLoopback = errors.New("only loopback addresses are dialled")

func loopbackPublisher(addresses ...multiaddr.Multiaddr) (peer.AddrInfo, error) {
	for _, address := range addresses {
		if !manet.IsIPLoopback(address) {
			return peer.AddrInfo{}, errNotLoopback
		}
	}
	publishers, err := peer.AddrInfosFromP2pAddrs(addresses...)
	if err != nil {
		return peer.AddrInfo{}, err
	}
	if len(publishers) != 1 {
		return peer.AddrInfo{}, errors.New("the addresses must name exactly one publisher")
	}
	return publishers[0], nil
}
