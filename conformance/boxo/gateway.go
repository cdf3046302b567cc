package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"

	"github.com/ipfs/boxo/blockservice"
	"github.com/ipfs/boxo/blockstore"
	"github.com/ipfs/boxo/exchange/offline"
	"github.com/ipfs/boxo/gateway"
	flatfs "github.com/ipfs/go-ds-flatfs"
	car "github.com/ipld/go-car/v2"
)

// serveGateway loads a CAR into Kubo's default block store, and serves it on loopback. It prints its URL
// when it is ready. It has no network of its own, and it does not hash blocks as it reads them.
func serveGateway(arguments []string) error {
	if len(arguments) != 2 {
		return errors.New("usage: boxo gateway FOLDER CAR")
	}
	files, err := flatfs.CreateOrOpen(arguments[0], flatfs.NextToLast(2), false)
	if err != nil {
		return err
	}
	store := blockstore.NewBlockstore(files, blockstore.NoPrefix())
	if err := load(store, arguments[1]); err != nil {
		return err
	}
	backend, err := gateway.NewBlocksBackend(blockservice.New(store, offline.Exchange(store)))
	if err != nil {
		return err
	}
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		return err
	}
	fmt.Printf("http://%s\n", listener.Addr())
	config := gateway.Config{DeserializedResponses: true, DeprecatedXIpfsPath: true}
	// Sites are under localhost, as in Kubo. With no DNSLink, it looks no name up.
	config.NoDNSLink = true
	config.PublicGateways = map[string]*gateway.PublicGateway{
		"localhost": {Paths: []string{"/ipfs"}, UseSubdomains: true, DeserializedResponses: true, NoDNSLink: true},
	}
	return http.Serve(listener, gateway.NewHostnameHandler(config, backend, gateway.NewHandler(config, backend)))
}

func load(store blockstore.Blockstore, path string) error {
	file, err := os.Open(path)
	if err != nil {
		return err
	}
	defer file.Close()
	blocks, err := car.NewBlockReader(file)
	if err != nil {
		return err
	}
	for {
		block, err := blocks.Next()
		if errors.Is(err, io.EOF) {
			return nil
		}
		if err != nil {
			return err
		}
		if err := store.Put(context.Background(), block); err != nil {
			return err
		}
	}
}
