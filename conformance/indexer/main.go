// Command indexer puts go-libipni's subscriber and go-indexer-core's pebble store behind a loopback
// HTTP listener, so that tests can have IPNI's own code receive, fetch, verify, decode and store a
// publisher's chain. It is as awkward as storetheindex is; docs/testing.md lists how.
//
// It dials only loopback addresses. When it is ready it prints its URL, and with -topic its libp2p address.
//
//	PUT  /announce          an announce message, as an indexer takes it
//	GET  /cid/{cid}         the find API, with /multihash/{multihash} and /providers/{id}
//	GET  /sync/status       progress, with /sync/status/{publisher} and /sync/status/ad/{cid}
//	POST /sync              a multiaddr ending in /p2p/ID; reads that publisher's signed head and syncs
//	GET  /status            how far ingestion has come, what was asked, and every error met
//	POST /control/{action}  pause, pause-last, resume, freeze, thaw, hide, forget, or expire (the cache)
//	GET  /ask               ?url=&cid= asks another find API through go-libipni's client
package main

import (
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
	folder := flag.String("store", "", "the folder that keeps its state across restarts")
	topic := flag.String("topic", "", "the gossipsub topic to join; without it there is no libp2p host")
	p2pPort := flag.Int("p2p-port", 0, "the loopback port of the libp2p host")
	idle := flag.Duration("idle", time.Hour, "how long an unused client of a publisher is kept")
	delay := flag.Duration("delay", 0, "the round trip to a publisher over TCP; a new connection takes one more")
	findDelay := flag.Duration("find-delay", 0, "how long the find API takes over a look-up")
	syncStatus := flag.Bool("sync-status", true, "serve /sync/status, which storetheindex v0.12.1 lacks")
	cached := flag.Bool("cache", false, "put a cache before the find API")
	var front cache
	flag.DurationVar(&front.hits, "cache-hits", 2*time.Hour, "how long the cache keeps a 200")
	flag.DurationVar(&front.misses, "cache-misses", 20*time.Minute, "how long the cache keeps a 404")
	flag.Parse()
	if *folder == "" {
		log.Fatal("-store is required")
	}
	tally := &tally{status: status{Errors: []string{}}}
	setDistance(*delay, tally)

	var node host.Host
	var p2pAddress string
	if *topic != "" {
		var err error
		if node, err = newNode(*p2pPort); err != nil {
			log.Fatal(err)
		}
		p2pAddress = fmt.Sprintf("%s/p2p/%s", node.Addrs()[0], node.ID())
	}
	state, err := openState(*folder)
	if err != nil {
		log.Fatal(err)
	}
	ingester, err := newIngester(node, *topic, *idle, state, tally)
	if err != nil {
		log.Fatal(err)
	}
	listener, err := net.Listen("tcp", fmt.Sprintf("127.0.0.1:%d", *port))
	if err != nil {
		log.Fatal(err)
	}
	var finds http.Handler = handler(state.serveFind)
	var providers http.Handler = handler(state.serveProvider)
	if *cached {
		finds = front.before(finds)
		providers = front.before(providers)
	}
	lookUp := func(w http.ResponseWriter, r *http.Request) {
		tally.update(func(status *status) { status.Lookups++ })
		time.Sleep(*findDelay)
		finds.ServeHTTP(w, r)
	}
	routes := http.NewServeMux()
	routes.Handle("PUT /announce", handler(ingester.serveAnnounce))
	routes.Handle("POST /sync", handler(ingester.serveSync))
	routes.HandleFunc("GET /cid/", lookUp)
	routes.HandleFunc("GET /multihash/", lookUp)
	routes.Handle("GET /providers/{id}", providers)
	if *syncStatus {
		routes.Handle("GET /sync/status", handler(ingester.progress.serveAll))
		routes.Handle("GET /sync/status/{publisher}", handler(ingester.progress.servePublisher))
		routes.Handle("GET /sync/status/ad/{cid}", handler(state.serveAd))
	}
	routes.HandleFunc("POST /control/expire", front.serveExpire)
	routes.Handle("POST /control/{action}", handler(ingester.serveControl))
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
	in.tally.update(func(status *status) { status.Announcements++ })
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
	if err := in.rewind(publisher.ID); err != nil {
		return err
	}
	if _, err = in.subscriber.SyncAdChain(r.Context(), publisher); err != nil {
		in.progress.endScan(publisher.ID, err)
		in.fail(publisher.ID, err)
	}
	return err
}

// rewind makes the subscriber fetch again whatever follows the last advertisement that was processed.
func (in *ingester) rewind(publisher peer.ID) error {
	last, _ := in.state.lastProcessed(publisher)
	return in.subscriber.SetLatestSync(publisher, last)
}

func (s *state) serveFind(w http.ResponseWriter, r *http.Request) error {
	response, err := rwriter.New(w, r, rwriter.WithPreferJson(true))
	if err != nil {
		return err
	}
	results, err := s.find(response.Multihash())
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

func (s *state) serveProvider(w http.ResponseWriter, r *http.Request) error {
	id, err := peer.Decode(r.PathValue("id"))
	if err != nil {
		return err
	}
	info, known := s.provider(id)
	if !known || info.Inactive {
		http.NotFound(w, r)
		return nil
	}
	return writeJSON(w, info)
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
	return writeJSON(w, map[string]any{"found": found, "providers": providers})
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
