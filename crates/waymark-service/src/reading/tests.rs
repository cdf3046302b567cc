use futures_util::TryStreamExt;
use waymark_block::{Cid, Link, codec};
use waymark_dag::{car::CarReader, read::BlockSource};
use waymark_ucan::v09;

use super::*;
use crate::{
    admission::Gate,
    testing::{Rig, space},
};

fn reading(rig: &Rig) -> Reading {
    let gate = Arc::new(Gate::new(&rig.basis));
    rig.reading(&Arc::new(Remote::new(&rig.basis, &gate).unwrap()))
}

fn raw(text: &str) -> Link {
    Link::new(codec::RAW, Digest::sha256(text.as_bytes()))
}

#[tokio::test]
async fn a_damaged_copy_gives_way_to_a_sound_one_and_is_never_served() {
    let rig = Rig::new(|_| {}).await;
    let reading = reading(&rig);
    assert_eq!(reading.get(&raw("hello")).await.unwrap(), None);
    rig.publish(&space(1), "a", "hello").await;
    rig.publish(&space(2), "b", "hello").await;

    rig.store_as(&Digest::sha256(b"ahello"), "aHELLO".into()).await;
    assert_eq!(reading.get(&raw("hello")).await.unwrap().unwrap(), "hello");

    let shard = Digest::sha256(b"bhello");
    rig.store_as(&shard, "bHELLO".into()).await;
    let fault = reading.get(&raw("hello")).await.unwrap_err();
    assert_eq!(
        fault.to_string(),
        format!("blob {shard} no longer contains block {}", raw("hello").digest)
    );
}

#[tokio::test]
async fn a_long_block_that_is_damaged_fails_before_its_last_bytes() {
    let rig = Rig::new(|_| {}).await;
    let text = "x".repeat(3 << 20);
    rig.publish(&space(1), "a", &text).await;
    let shard = Digest::sha256(format!("a{text}").as_bytes());
    rig.store_as(&shard, format!("ay{text}").into()).await;

    let mut block = reading(&rig).read_block(&raw(&text).digest).await.unwrap().unwrap();
    assert_eq!(block.stream.try_next().await.unwrap().unwrap().len(), 2 << 20);
    assert!(block.stream.try_next().await.is_err());
}

#[tokio::test]
async fn a_block_past_the_node_limit_is_streamed_but_not_gathered() {
    let rig = Rig::new(|config| config.limits.index.node_bytes = 4).await;
    let reading = reading(&rig);
    rig.publish(&space(1), "padding", "hello").await;
    let hello = raw("hello");

    assert!(reading.get(&hello).await.unwrap_err().is_past_limit());
    assert_eq!(reading.content_size(&hello.digest).await.unwrap(), Some(5));
    let part = reading.read_content(&hello.digest, 1..4).await.unwrap();
    assert_eq!(part.try_collect::<Vec<_>>().await.unwrap().concat(), b"ell");
}

#[tokio::test]
async fn a_claim_can_be_fetched_only_while_it_is_true() {
    let rig = Rig::new(|_| {}).await;
    let reading = Arc::new(reading(&rig));
    let blob = rig.hold(&space(1), "hello").await;
    let claims_for = async |holder: u8| {
        let digests = [blob.clone()];
        let car =
            reading.query_claims(&digests, ClaimQuery::Location, &[space(holder)]).await.unwrap();
        let car = car.stream.try_collect::<Vec<_>>().await.unwrap().concat();
        let mut car = CarReader::new(&car[..], car.len() as u64).unwrap();
        let blocks = std::iter::from_fn(|| car.next_block().unwrap());
        blocks
            .filter_map(|block| Some(v09::Token::decode(&block).ok()?.cid()))
            .collect::<Vec<Cid>>()
    };

    assert_eq!(claims_for(2).await, []);
    let [claim] = claims_for(1).await[..] else { panic!("there is not one claim") };
    assert!(reading.claim(claim).await.unwrap().is_some());
    assert_eq!(rig.basis.catalog.signed_claim(claim).await.unwrap(), None, "a read wrote it");
    rig.remove(&space(1), &blob).await;
    assert_eq!(reading.claim(claim).await.unwrap(), None);
}

#[tokio::test]
async fn the_chain_is_told_from_the_newest_back() {
    let rig = Rig::new(|_| {}).await;
    rig.publish(&space(1), "", "one").await;
    let second = rig.publish(&space(1), "", "two").await;
    rig.advance(7);
    let third = rig.publish(&space(1), "", "three").await;

    let links = reading(&rig).chain_from(third.advertisement, 2).await.unwrap();
    assert_eq!(third.advertised - second.advertised, 7);
    let told: Vec<_> = links.into_iter().map(|link| (link.sequence, link.index)).collect();
    assert_eq!(told, [(3, Some(third)), (2, Some(second))]);
}
