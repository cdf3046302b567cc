package main

import (
	"context"
	"io/fs"
	"sync"

	"github.com/ipfs/go-cid"
)

// blockStore is go-ipld-prime storage that the subscriber's goroutines can share.
type blockStore struct {
	blocks sync.Map
}

func (s *blockStore) Has(_ context.Context, key string) (bool, error) {
	_, found := s.blocks.Load(key)
	return found, nil
}

func (s *blockStore) Get(_ context.Context, key string) ([]byte, error) {
	block, found := s.blocks.Load(key)
	if !found {
		return nil, fs.ErrNotExist
	}
	return block.([]byte), nil
}

func (s *blockStore) Put(_ context.Context, key string, block []byte) error {
	s.blocks.Store(key, block)
	return nil
}

// bytes gives nil for a block that was never fetched, which then fails to decode.
func (s *blockStore) bytes(block cid.Cid) []byte {
	found, _ := s.Get(context.Background(), block.KeyString())
	return found
}

func (s *blockStore) drop(block cid.Cid) {
	s.blocks.Delete(block.KeyString())
}
