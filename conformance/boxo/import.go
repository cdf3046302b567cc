package main

import (
	"context"
	"errors"
	"fmt"
	"os"

	"github.com/ipfs/boxo/blockservice"
	"github.com/ipfs/boxo/blockstore"
	chunk "github.com/ipfs/boxo/chunker"
	"github.com/ipfs/boxo/exchange/offline"
	"github.com/ipfs/boxo/files"
	"github.com/ipfs/boxo/ipld/merkledag"
	"github.com/ipfs/boxo/ipld/unixfs"
	"github.com/ipfs/boxo/ipld/unixfs/importer/balanced"
	"github.com/ipfs/boxo/ipld/unixfs/importer/helpers"
	uio "github.com/ipfs/boxo/ipld/unixfs/io"
	"github.com/ipfs/go-datastore"
	dssync "github.com/ipfs/go-datastore/sync"
	flatfs "github.com/ipfs/go-ds-flatfs"
	ipld "github.com/ipfs/go-ipld-format"
)

var profiles = map[string]uio.UnixFSProfile{
	"unixfs-v1-2025": uio.UnixFS_v1_2025,
	"unixfs-v0-2015": uio.UnixFS_v0_2015,
}

// importPath encodes a file or folder in one of IPIP-499's profiles, and prints its CID. With a FOLDER,
// the blocks go into Kubo's default block store there, in parallel batches. Each is synced only if
// the last argument is "sync".
func importPath(arguments []string) error {
	isSynced := len(arguments) == 4 && arguments[3] == "sync"
	if isSynced {
		arguments = arguments[:3]
	}
	if len(arguments) < 2 || len(arguments) > 3 {
		return errors.New("usage: boxo import PROFILE PATH [FOLDER [sync]]")
	}
	profile, isKnown := profiles[arguments[0]]
	if !isKnown {
		return fmt.Errorf("there is no profile %q", arguments[0])
	}
	profile.ApplyGlobals()

	var data datastore.Batching = dssync.MutexWrap(datastore.NewMapDatastore())
	if len(arguments) == 3 {
		onDisk, err := flatfs.CreateOrOpen(arguments[2], flatfs.NextToLast(2), isSynced)
		if err != nil {
			return err
		}
		data = onDisk
	}
	store := blockstore.NewBlockstore(data, blockstore.NoPrefix(), blockstore.WriteThrough(true))
	blocks := blockservice.New(store, offline.Exchange(store), blockservice.WriteThrough(true))
	dag := ipld.NewBufferedDAG(context.Background(), merkledag.NewDAGService(blocks))

	info, err := os.Stat(arguments[1])
	if err != nil {
		return err
	}
	source, err := files.NewSerialFile(arguments[1], false, info)
	if err != nil {
		return err
	}
	root, err := importer{profile, dag}.add(source)
	if err != nil {
		return err
	}
	if err := errors.Join(dag.Commit(), data.Close()); err != nil {
		return err
	}
	fmt.Println(root.Cid())
	return nil
}

type importer struct {
	profile uio.UnixFSProfile
	dag     ipld.DAGService
}

func (i importer) add(source files.Node) (ipld.Node, error) {
	defer source.Close()
	switch source := source.(type) {
	case files.Directory:
		return i.addFolder(source)
	case *files.Symlink:
		return i.addSymlink(source.Target)
	case files.File:
		return i.addFile(source)
	}
	return nil, errors.New("an entry is no file, folder or symbolic link")
}

func (i importer) addFile(source files.File) (ipld.Node, error) {
	parameters := helpers.DagBuilderParams{
		Dagserv:    i.dag,
		Maxlinks:   i.profile.FileDAGWidth,
		RawLeaves:  i.profile.RawLeaves,
		CidBuilder: i.profile.CidBuilder(),
	}
	builder, err := parameters.New(chunk.NewSizeSplitter(source, i.profile.ChunkSize))
	if err != nil {
		return nil, err
	}
	return balanced.Layout(builder)
}

func (i importer) addSymlink(target string) (ipld.Node, error) {
	data, err := unixfs.SymlinkData(target)
	if err != nil {
		return nil, err
	}
	node := merkledag.NodeWithData(data)
	if err := node.SetCidBuilder(i.profile.CidBuilder()); err != nil {
		return nil, err
	}
	return node, i.dag.Add(context.Background(), node)
}

func (i importer) addFolder(source files.Directory) (ipld.Node, error) {
	folder, err := uio.NewDirectory(i.dag, uio.WithCidBuilder(i.profile.CidBuilder()))
	if err != nil {
		return nil, err
	}
	entries := source.Entries()
	for entries.Next() {
		child, err := i.add(entries.Node())
		if err != nil {
			return nil, err
		}
		if err := folder.AddChild(context.Background(), entries.Name(), child); err != nil {
			return nil, err
		}
	}
	if err := entries.Err(); err != nil {
		return nil, err
	}
	node, err := folder.GetNode()
	if err != nil {
		return nil, err
	}
	return node, i.dag.Add(context.Background(), node)
}
