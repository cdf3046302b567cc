// Command steps times what the Go libraries do for one add, for the benchmark to put beside Waymark's
// own steps. Its argument is a file with an agent message. It prints the median milliseconds as JSON.
package main

import (
	"bytes"
	"encoding/binary"
	"encoding/json"
	"log"
	"os"
	"slices"
	"time"

	"github.com/ipld/go-ipld-prime"
	"github.com/ipld/go-ipld-prime/datamodel"
	"github.com/ipld/go-ipld-prime/fluent/qp"
	cidlink "github.com/ipld/go-ipld-prime/linking/cid"
	"github.com/ipld/go-ipld-prime/node/basicnode"
	"github.com/ipld/go-ipld-prime/storage/memstore"
	ipni "github.com/ipni/go-libipni/ingest/schema"
	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/multiformats/go-multihash"
	"github.com/storacha/go-ucanto/core/dag/blockstore"
	"github.com/storacha/go-ucanto/core/invocation"
	"github.com/storacha/go-ucanto/core/schema"
	"github.com/storacha/go-ucanto/principal/ed25519/signer"
	"github.com/storacha/go-ucanto/server"
	"github.com/storacha/go-ucanto/transport/car/request"
	"github.com/storacha/go-ucanto/transport/http"
	"github.com/storacha/go-ucanto/validator"
)

type addArguments struct{ Index ipld.Link }

func (arguments addArguments) ToIPLD() (ipld.Node, error) {
	return qp.BuildMap(basicnode.Prototype.Any, 1, func(fields datamodel.MapAssembler) {
		qp.MapEntry(fields, "index", qp.Link(arguments.Index))
	})
}

func main() {
	times := map[string]float64{
		"validate":  median(1001, validation(must(os.ReadFile(os.Args[1])))),
		"advertise": median(11, advertising(100_000)),
	}
	check(json.NewEncoder(os.Stdout).Encode(times))
}

func validation(message []byte) func() {
	types := must(ipld.LoadSchemaBytes([]byte("type Add struct { index Link }")))
	add := validator.NewCapability(
		"space/index/add",
		schema.DIDString(),
		schema.Struct[addArguments](types.TypeByName("Add"), nil),
		validator.DefaultDerives,
	)
	context := validator.NewValidationContext(
		must(signer.Generate()).Verifier(),
		add,
		validator.IsSelfIssued,
		func(validator.Authorization[any]) validator.Revoked { return nil },
		validator.ProofUnavailable,
		server.ParsePrincipal,
		validator.FailDIDKeyResolution,
	)
	return func() {
		decoded := must(request.Decode(http.NewHTTPRequest(bytes.NewReader(message), nil)))
		blocks := must(blockstore.NewBlockReader(blockstore.WithBlocksIterator(decoded.Blocks())))
		task := must(invocation.NewInvocationView(decoded.Invocations()[0], blocks))
		if _, refusal := validator.Access(task, context); refusal != nil {
			log.Fatal(refusal)
		}
	}
}

func advertising(count int) func() {
	key, _, err := crypto.GenerateEd25519Key(nil)
	check(err)
	digests := make([]multihash.Multihash, count)
	for number := range digests {
		digests[number] = must(multihash.Sum(binary.BigEndian.AppendUint32(nil, uint32(number)), multihash.SHA2_256, -1))
	}
	// DAG-CBOR chunks, as Waymark writes. The library's default, DAG-JSON, is slower.
	chunkLink := ipni.Linkproto
	chunkLink.Codec = 0x71
	return func() {
		links := cidlink.DefaultLinkSystem()
		links.SetWriteStorage(&memstore.Store{})
		var next ipld.Link
		for entries := range slices.Chunk(digests, 16384) {
			next = must(links.Store(ipld.LinkContext{}, chunkLink, must(ipni.EntryChunk{Entries: entries, Next: next}.ToNode())))
		}
		advertisement := ipni.Advertisement{
			Provider:  must(peer.IDFromPrivateKey(key)).String(),
			Addresses: []string{"/ip4/127.0.0.1/tcp/1/http"},
			Entries:   next,
			ContextID: []byte("context"),
			Metadata:  []byte{0xa0, 0x12, 0},
		}
		check(advertisement.Sign(key))
		must(links.Store(ipld.LinkContext{}, ipni.Linkproto, must(advertisement.ToNode())))
	}
}

func median(rounds int, work func()) float64 {
	times := make([]time.Duration, rounds)
	for round := range times {
		started := time.Now()
		work()
		times[round] = time.Since(started)
	}
	slices.Sort(times)
	return times[rounds/2].Seconds() * 1000
}

func must[T any](value T, err error) T {
	check(err)
	return value
}

func check(err error) {
	if err != nil {
		log.Fatal(err)
	}
}
