//! Forge's commands for blobs, and both forms of its conclusion.

use futures_util::{StreamExt, stream};
use ipld_core::{ipld, ipld::Ipld};
use waymark_block::{Block, Digest, codec};
use waymark_ucan::{Capability, Dialect, Receipt, Signer, Task};

use crate::{
    forge_client::{Answer, Forge, Upload, at, blob_of, digest_of, index_of, link, shard_of, text},
    harness::{Server, assert_sound, http},
};

fn links(receipts: &[Block]) -> Ipld {
    ipld!({"receipts": Vec::from_iter(receipts.iter().map(|receipt| Ipld::from(receipt.cid())))})
}

#[tokio::test]
async fn an_upload_is_accepted_in_forges_shapes_across_a_restart() {
    let server = Server::start(&[]);
    let forge = Forge::new(&server);
    let upload = forge.begin(b"thirteen byte").await;
    assert!(forge.poll(upload.accept).await.is_none());
    let early = forge.conclusion(ipld!({"receipt": upload.receipt().cid()}));
    forge.send(&early, &[upload.receipt()]).await.refused("AllocatedMemoryHadNotBeenWrittenTo");

    let server = server.crash_and_restart(&[]);
    assert_eq!(upload.send(b"thirteen bytE").await, 400);
    assert_eq!(upload.send(b"thirteen byte").await, 200);
    forge.send(&early, &[upload.receipt()]).await.value();

    let accepted = forge.poll(upload.accept).await.unwrap();
    let location = &accepted.tokens.0[&link(accepted.value(), "site")];
    let url = format!("{}/blob/{}", server.url, Digest::sha256(b"thirteen byte"));
    let expected = ipld!({
        "space": forge.space.did().as_str(),
        "content": digest_of(b"thirteen byte"),
        "location": [url.as_str()],
        "range": {"start": 0, "end": 12},
    });
    assert_eq!(*at(location, "args"), expected);
    let pdp = link(accepted.value(), "pdp.await/ok");
    assert_eq!(text(accepted.tokens.task(pdp), "cmd"), "/pdp/accept");
    assert!(forge.poll(pdp).await.is_none());
    assert_eq!(http().get(url).send().await.unwrap().text().await.unwrap(), "thirteen byte");

    let again = forge.begin(b"thirteen byte").await;
    assert_eq!(again.address, None);
    assert_eq!(*at(again.answer.tokens.receipt(again.put).unwrap(), "args.out"), ipld!({"ok": {}}));
    link(forge.poll(again.accept).await.unwrap().value(), "pdp.await/ok");
    forge.store(b"").await;
}

#[tokio::test]
async fn the_put_of_another_service_is_concluded_only_while_its_blob_is_here() {
    let server = Server::start(&[]);
    let forge = Forge::new(&server);
    let key = Signer::from_seed(Digest::sha256(b"moved").hash().try_into().unwrap());
    let task = Digest::sha256(b"another service's put").to_cid(codec::DAG_CBOR).unwrap();
    let conclude = async |result| {
        let receipt = Receipt::issue(Dialect::V1, &key, task, result).unwrap().block().clone();
        forge.send(&forge.conclusion(ipld!({"receipt": receipt.cid()})), &[receipt]).await
    };
    conclude(Ok(ipld!({}))).await.refused("ReferencedInvocationNotFound");
    let upload = forge.begin(b"moved").await;
    conclude(Ok(ipld!({}))).await.refused("AllocatedMemoryHadNotBeenWrittenTo");

    assert_eq!(upload.send(b"moved").await, 200);
    let server = server.crash_and_restart(&[]);
    conclude(Ok(ipld!({}))).await.value();
    conclude(Err(ipld!({}))).await.refused("InvalidReceipt");
    assert!(forge.poll(task).await.is_none());

    forge.invoke("/blob/remove", ipld!({"digest": digest_of(b"moved")})).await.value();
    conclude(Ok(ipld!({}))).await.refused("AllocatedMemoryHadNotBeenWrittenTo");
    let home = server.home.clone();
    server.terminate();
    assert_sound(home.path());
}

#[tokio::test]
async fn the_commands_under_space_keep_their_shapes() {
    let server = Server::start(&[]);
    let forge = Forge::new(&server);
    let add = forge.sign("/space/blob/add", blob_of(b"old"));
    let added = forge.send(&add, &[]).await;
    // Its address is still open, so the first answer is still true.
    assert_eq!(forge.send(&add, &[]).await.value(), added.value());
    http().put(text(added.value(), "address.url")).body("old").send().await.unwrap();

    let accepted = forge.poll(link(added.value(), "site.await/ok")).await.unwrap();
    assert_eq!(accepted.value().get("pdp").unwrap(), None);
    let location = &accepted.tokens.0[&link(accepted.value(), "site")];
    assert_eq!(*at(location, "args.range"), ipld!({"offset": 0, "length": 3}));
    let inserted = async |command| {
        let page = forge.invoke(command, ipld!({})).await;
        at(at(page.value(), "results").get(0).unwrap().unwrap(), "insertedAt").clone()
    };
    let Ipld::String(time) = inserted("/space/blob/list").await else { panic!("it is no text") };
    let seconds = time.parse::<jiff::Timestamp>().unwrap().as_second();
    assert_eq!(inserted("/blob/list").await, ipld!(seconds));
}

#[tokio::test]
async fn blobs_are_listed_in_pages_and_removed() {
    let server = Server::start(&[]);
    let forge = Forge::new(&server);
    for bytes in ["a", "b", "c"] {
        forge.store(bytes.as_bytes()).await;
    }
    let first = forge.invoke("/blob/list", ipld!({"size": 2})).await;
    let rest = forge.invoke("/blob/list", ipld!({"cursor": text(first.value(), "cursor")})).await;
    assert_eq!([at(first.value(), "size"), at(rest.value(), "size")], [&ipld!(2), &ipld!(1)]);
    assert_eq!(rest.value().get("cursor").unwrap(), None);

    for bytes in ["a", "a", "absent"] {
        let removed = forge.invoke("/blob/remove", ipld!({"digest": digest_of(bytes.as_bytes())}));
        assert_eq!(*removed.await.value(), ipld!({}));
    }
    assert_eq!(*at(forge.invoke("/blob/list", ipld!({})).await.value(), "size"), ipld!(2));
    assert_eq!(server.get(&format!("/blob/{}", Digest::sha256(b"a"))).await.status(), 404);
}

#[tokio::test]
async fn authority_is_of_the_command_as_invoked() {
    let server = Server::start(&[]);
    let forge = Forge::new(&server);
    let (shard, slices) = shard_of(&[&Block::new(codec::RAW, "leaf")]);
    forge.store(&shard).await;
    let index = forge.store(&index_of(None, &shard, slices)).await;
    for (command, arguments) in [
        ("/blob/add", blob_of(b"new")),
        ("/index/add", ipld!({"index": index})),
        ("/blob/list", ipld!({})),
        ("/blob/remove", ipld!({"digest": digest_of(b"absent")})),
    ] {
        let old = format!("/space{command}");
        for (granted, invoked) in [(command, &*old), (&old, command), ("/space", command)] {
            let answer = forge.granted(granted, vec![]).invoke(invoked, arguments.clone()).await;
            answer.refused("Unauthorized");
        }
        for own in [command, &old] {
            forge.granted(own, vec![]).invoke(own, arguments.clone()).await.value();
        }
    }

    let small = forge.granted("/blob", vec![ipld!(["<=", ".blob.size", 4])]);
    small.invoke("/blob/add", blob_of(b"four")).await.value();
    small.invoke("/blob/add", blob_of(b"five!")).await.refused("Unauthorized");
    let all_but = forge.granted("/index", vec![ipld!(["!=", ".index", index])]);
    let respelled = Digest::of(&index).to_cid(codec::RAW).unwrap();
    all_but.invoke("/index/add", ipld!({"index": respelled})).await.refused("Unauthorized");
    let only_unused = forge.granted("/blob", vec![ipld!(["not", ["==", ".ifUnused", false]])]);
    let removal = ipld!({"digest": digest_of(&shard)});
    only_unused.invoke("/blob/remove", removal).await.refused("Unauthorized");

    let capability = Capability::new("blob/list", forge.space.did());
    let old = [Dialect::V09.sign(Task::new(&forge.service, capability), &forge.space).unwrap()];
    let request = http().post(&server.url).header("content-type", Dialect::V09.content_type());
    let response = request.body(Dialect::V09.encode_request(&old, []).unwrap()).send().await;
    let body = response.unwrap().bytes().await.unwrap();
    let (receipts, _) = Dialect::V09.decode_response(&body, &Default::default()).unwrap();
    assert_eq!(text(receipts[0].result().unwrap_err(), "name"), "HandlerNotFound");
}

#[tokio::test]
async fn a_replay_is_answered_only_while_it_is_true() {
    let server = Server::start(&[]);
    let forge = Forge::new(&server);
    let (shard, slices) = shard_of(&[&Block::new(codec::RAW, "leaf")]);
    let add = forge.sign("/blob/add", blob_of(&shard));
    let upload = Upload::read(forge.send(&add, &[]).await);
    assert_eq!(Upload::read(forge.send(&add, &[]).await).address, upload.address);
    upload.send(&shard).await;
    let receipts = [upload.receipt()];
    let conclude = forge.conclusion(links(&receipts));
    let index = forge.store(&index_of(None, &shard, slices)).await;
    let publish = forge.sign("/index/add", ipld!({"index": index}));
    for _ in 0..2 {
        let concluded = forge.send(&conclude, &receipts).await;
        assert!(concluded.tokens.receipt(upload.accept).is_some());
        assert_eq!(*forge.send(&publish, &[]).await.value(), ipld!({}));
    }

    let remove = forge.sign("/blob/remove", ipld!({"digest": digest_of(&shard)}));
    for _ in 0..2 {
        forge.send(&remove, &[]).await.value();
    }
    for undone in [&add, &conclude, &publish] {
        forge.send(undone, &receipts).await.refused("ReplayUndone");
    }
    assert_eq!(upload.send(&shard).await, 403);
    forge.store(&shard).await;
    forge.send(&remove, &[]).await.refused("ReplayUndone");
}

#[tokio::test]
async fn a_thousand_puts_are_concluded_at_once_or_not_at_all() {
    let server = Server::start(&[]);
    let forge = Forge::new(&server);
    let send = async |number: u32| {
        let upload = forge.begin(&number.to_be_bytes()).await;
        assert_eq!(upload.send(&number.to_be_bytes()).await, 200);
        upload
    };
    let uploads: Vec<Upload> = stream::iter(0..1000).map(send).buffered(16).collect().await;
    let receipts = Vec::from_iter(uploads.iter().map(Upload::receipt));
    let conclude = async |receipts: &[Block]| -> Answer {
        forge.send(&forge.conclusion(links(receipts)), receipts).await
    };

    let unsent = forge.begin(b"unsent").await.receipt();
    let forged = Receipt::issue(Dialect::V1, &forge.agent, uploads[1].put, Ok(ipld!({}))).unwrap();
    for (bad, name) in [
        (unsent.clone(), "AllocatedMemoryHadNotBeenWrittenTo"),
        (forged.block().clone(), "InvalidReceipt"),
    ] {
        conclude(&[receipts[0].clone(), bad]).await.refused(name);
    }
    forge.send(&forge.conclusion(links(&receipts[..1])), &[]).await.refused("InvalidReceipt");
    let too_many = forge.conclusion(links(&[&receipts[..], &[unsent]].concat()));
    assert!(forge.send(&too_many, &[]).await.refused("InvalidArguments").contains("1001"));
    assert!(forge.poll(uploads[0].put).await.is_none());

    let concluded = conclude(&receipts).await;
    assert_eq!(*concluded.value(), ipld!({}));
    let tokens = &concluded.tokens.0;
    let outcomes = tokens.values().filter_map(|token| {
        Some((at(token, "args").get("ran").unwrap()?.clone(), at(token, "args.out.ok")))
    });
    let outcomes = Vec::from_iter(outcomes);
    for (number, upload) in (0_u32..).zip(&uploads) {
        let accept = Ipld::Link(upload.accept);
        let (_, accepted) = outcomes.iter().find(|(ran, _)| *ran == accept).unwrap();
        let located = at(&tokens[&link(accepted, "site")], "args.content");
        assert_eq!(*located, digest_of(&number.to_be_bytes()));
    }
    assert!(forge.poll(uploads[999].put).await.is_some());
    assert_eq!(forge.poll(concluded.task).await.unwrap().tokens.0.len(), 1);
}

#[tokio::test]
async fn the_conclusions_of_one_message_share_its_signatures() {
    let server = Server::start(&["--max-message-signatures", "3"]);
    let forge = Forge::new(&server);
    let mut receipts = Vec::new();
    for bytes in [b"a", b"b"] {
        let upload = forge.begin(bytes).await;
        upload.send(bytes).await;
        receipts.push(upload.receipt());
    }
    let tasks = [forge.conclusion(links(&receipts)), forge.conclusion(links(&receipts))];
    let answer = forge.post(Dialect::V1.encode_request(&tasks, &receipts).unwrap()).await;
    let error = |task| at(answer.receipt(task).unwrap(), "args.out").get("error").unwrap();
    let errors = Vec::from_iter(tasks.iter().filter_map(|task| error(task.task)));
    assert_eq!(errors.len(), 1);
    assert_eq!(text(errors[0], "limit"), "max-message-signatures");
}

#[tokio::test]
async fn an_abort_closes_the_address_and_takes_no_bytes() {
    let server = Server::start(&[]);
    let forge = Forge::new(&server);
    let add = forge.sign("/blob/add", blob_of(b"parked"));
    let upload = Upload::read(forge.send(&add, &[]).await);
    let abort = |bytes: &[u8], cause| ipld!({"digest": digest_of(bytes), "cause": cause});
    let stranger = Forge::new(&server);
    stranger.invoke("/blob/abort", abort(b"parked", add.task)).await.refused("MissingCause");
    for (bytes, cause) in [("other", add.task), ("parked", upload.put)] {
        forge.invoke("/blob/abort", abort(bytes.as_bytes(), cause)).await.refused("MissingCause");
    }

    for _ in 0..2 {
        assert_eq!(
            *forge.invoke("/blob/abort", abort(b"parked", add.task)).await.value(),
            ipld!({})
        );
    }
    assert_eq!(upload.send(b"parked").await, 403);
    forge.poll(upload.accept).await.unwrap().refused("AllocationNotFound");
    forge.send(&add, &[]).await.refused("ReplayUndone");
    let receipts = [upload.receipt()];
    let concluded = forge.send(&forge.conclusion(links(&receipts)), &receipts).await;
    concluded.refused("AllocatedMemoryHadNotBeenWrittenTo");

    let again = forge.begin(b"parked").await;
    assert_eq!(again.send(b"parked").await, 200);
    forge.invoke("/blob/abort", abort(b"parked", again.answer.task)).await.refused("BlobAccepted");
    let home = server.home.clone();
    server.terminate();
    assert_sound(home.path());
}

#[tokio::test]
async fn the_operators_word_holds_for_forges_commands() {
    let server = Server::start(&["--max-space-bytes", "2000", "--max-space-slices", "1"]);
    let forge = Forge::new(&server);
    let streamed = ipld!({"blob": {"digestCode": 0x12, "size": 3}});
    forge.invoke("/blob/add", streamed).await.refused("UnsupportedDigestCode");
    forge.invoke("/blob/add", ipld!({"blob": {"size": 3}})).await.refused("InvalidArguments");
    forge.invoke("/blob/add", blob_of(&[0; 2001])).await.refused("QuotaExceeded");
    let blocks = [Block::new(codec::RAW, "one"), Block::new(codec::RAW, "two")];
    let (shard, slices) = shard_of(&[&blocks[0], &blocks[1]]);
    forge.store(&shard).await;
    forge.add_index(&index_of(None, &shard, slices.clone())).await.refused("QuotaExceeded");

    server.admin(&["remove", &blocks[0].cid().to_string()]);
    forge.invoke("/blob/add", blob_of(b"one")).await.refused("TakenDown");
    forge.add_index(&index_of(None, &shard, slices[..1].into())).await.refused("TakenDown");

    server.cli_json(&["space", "disallow", forge.space.did().as_str(), "--data-dir", "data"]);
    forge.invoke("/blob/add", blob_of(b"new")).await.refused("SpaceNotAdmitted");
    forge.invoke("/index/add", ipld!({"index": blocks[1].cid()})).await.refused("SpaceNotAdmitted");
    forge.invoke("/blob/remove", ipld!({"digest": digest_of(&shard)})).await.value();
}
