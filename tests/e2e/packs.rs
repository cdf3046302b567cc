//! The ration of advertisements, packs and compaction, as an indexer would read them off the wire.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::{Arc, Mutex},
    time::Duration,
};

use base64::{Engine, engine::general_purpose::STANDARD};
use futures_util::future::try_join_all;
use tokio::task::JoinSet;
use waymark_block::{Block, Cid, Digest, Link, codec};
use waymark_client::{Agent, Client, Error, keyfile};
use waymark_ipni::{Advertisement, EntryChunk, SignedHead};

use crate::harness::{
    Server, add, add_linking, agent, assert_fails, assert_sound, eventually, http,
    store_wide_index, unpack_format, waymark,
};

/// No turn comes in a test's lifetime, so whatever passes the burst waits.
const NO_TURNS: [&str; 2] = ["--max-advertisement-rate", "0.00001"];
const BURST: usize = 30;

/// Follows the chain, and any that replaces it.
#[derive(Default)]
struct Indexer {
    read: BTreeSet<Cid>,
    /// A context's multihashes outlive its removal, as they do at a real indexer.
    entries: BTreeMap<Vec<u8>, BTreeSet<Digest>>,
    /// `entries`, from the other side.
    contexts: BTreeMap<Digest, Vec<Vec<u8>>>,
    in_force: BTreeSet<Vec<u8>>,
}

impl Indexer {
    async fn of(server: &Server) -> Self {
        let mut indexer = Self::default();
        indexer.sync(server, &BTreeSet::new()).await;
        indexer
    }

    /// Once it has a multihash of `kept`, no advertisement may take that away.
    async fn sync(&mut self, server: &Server, kept: &BTreeSet<Digest>) {
        let block = async |cid| {
            let bytes = server.get(&format!("/ipni/v1/ad/{cid}")).await.bytes().await.unwrap();
            Block::checked(cid, bytes).unwrap()
        };
        let head = server.get("/ipni/v1/ad/head").await.bytes().await.unwrap();
        let mut next = Some(SignedHead::verify(&head).unwrap().head());
        let mut unread = Vec::new();
        while let Some(cid) = next
            && self.read.insert(cid)
        {
            let advertisement = Advertisement::verify(&block(cid).await).unwrap();
            next = advertisement.previous();
            unread.push(advertisement);
        }
        for advertisement in unread.into_iter().rev() {
            let context = advertisement.context().to_vec();
            if advertisement.is_removal() {
                if self.in_force.remove(&context) {
                    for block in self.entries[&context].intersection(kept) {
                        let mut others = self.contexts[block].iter();
                        assert!(
                            others.any(|other| self.in_force.contains(other)),
                            "a survivor was off the chain"
                        );
                    }
                }
            } else if advertisement.has_entries() {
                let is_reused =
                    context.starts_with(b"pack/") && self.entries.contains_key(&context);
                assert!(!is_reused, "a pack's context was used again");
                let mut next = Some(advertisement.entries());
                while let Some(cid) = next {
                    let chunk = EntryChunk::decode(&block(cid).await).unwrap();
                    for block in &chunk.entries {
                        self.contexts.entry(block.clone()).or_default().push(context.clone());
                    }
                    self.entries.entry(context.clone()).or_default().extend(chunk.entries);
                    next = chunk.next;
                }
                self.in_force.insert(context);
            }
        }
    }

    async fn follow_until(&mut self, server: &Server, wanted: &BTreeSet<Digest>) {
        for _ in 0..600 {
            self.sync(server, wanted).await;
            if self.found() == *wanted {
                return;
            }
            tokio::time::sleep(Duration::from_millis(100)).await;
        }
        assert_eq!(self.found(), *wanted);
    }

    fn found(&self) -> BTreeSet<Digest> {
        self.in_force.iter().flat_map(|context| &self.entries[context]).cloned().collect()
    }
}

fn digest(number: usize) -> Digest {
    Digest::sha256(format!("block {number}").as_bytes())
}

fn link(number: usize) -> Link {
    Link::new(codec::RAW, digest(number))
}

/// Returns the advertisement of each.
async fn add_all(client: &Client, agent: &Agent, numbers: std::ops::Range<usize>) -> Vec<Cid> {
    let texts: Vec<String> = numbers.map(|number| format!("block {number}")).collect();
    try_join_all(texts.iter().map(|text| add(client, agent, text))).await.unwrap()
}

async fn remove(client: &Client, agent: &Agent, block: &Digest) -> Result<(), Error> {
    let removal = agent.capability("space/blob/remove").with("digest", block.as_bytes());
    client.invoke(agent, removal).await?;
    Ok(())
}

/// A service whose first 30 indexes have an advertisement each, and whose next 20 wait.
async fn with_twenty_waiting(holder: &Agent, more_flags: &[&str]) -> Server {
    let server = Server::start(&[&NO_TURNS, more_flags].concat());
    let client = server.client().await;
    add_all(&client, holder, 0..BURST).await;
    assert_eq!(add_all(&client, holder, BURST..BURST + 20).await, [Cid::default(); 20]);
    server
}

#[tokio::test]
async fn past_the_burst_small_indexes_wait_are_served_survive_a_crash_and_share_one_advertisement()
{
    let holder = agent();
    let server = with_twenty_waiting(&holder, &[]).await;
    let summary = server.json("/").await;
    assert_eq!([&summary["advertisements"], &summary["waiting"]], [BURST, 20]);
    assert_eq!(server.get(&format!("/ipfs/{}?format=raw", link(40))).await.status(), 200);
    assert_eq!(server.get(&format!("/cid/{}", link(40))).await.status(), 200);
    let client = server.client().await;
    assert_eq!(client.locate(&link(40)).await.unwrap()[0].advertisement, "");
    std::fs::write(server.path("file"), "published by the command").unwrap();
    assert!(server.cli_json(&["publish", "file"])["advertisement"].is_null());
    remove(&client, &holder, &digest(41)).await.unwrap();

    let home = server.home.clone();
    let listen = server.url.replace("http://", "");
    drop(server);
    assert_eq!(assert_sound(home.path())["waiting"], 20);
    // With no ration any more, nothing has to wait for a turn.
    let server = Server::start_in(home, &listen, &[]);
    eventually(|| server.cli_json(&["find", &link(40).to_string()]).to_string().contains("baguq"))
        .await;
    let indexer = Indexer::of(&server).await;
    assert_eq!(indexer.read.len(), BURST + 1);
    let missing: Vec<usize> = (0..50).filter(|&n| !indexer.found().contains(&digest(n))).collect();
    assert_eq!(missing, [41]);

    let found = server.json(&format!("/cid/{}", link(40))).await;
    let context = found["MultihashResults"][0]["ProviderResults"][0]["ContextID"].as_str().unwrap();
    assert!(indexer.entries[&STANDARD.decode(context).unwrap()].contains(&digest(49)));
    let page = http().get(format!("{}/?view=chain", server.url)).header("accept", "text/html");
    let page = page.send().await.unwrap();
    assert!(page.text().await.unwrap().contains("20 indexes"));
}

#[tokio::test]
async fn a_takedown_waits_for_no_turn() {
    let holder = agent();
    let server = with_twenty_waiting(&holder, &[]).await.crash_and_restart(&[]);
    let mut live: BTreeSet<Digest> = (0..50).map(digest).collect();
    let mut indexer = Indexer::default();
    indexer.follow_until(&server, &live).await;
    let server = server.crash_and_restart(&NO_TURNS);
    let client = server.client().await;
    // These use up the burst, whatever the restart has left of it.
    let other = agent();
    assert!(add_all(&client, &other, 50..50 + BURST + 1).await.contains(&Cid::default()));
    indexer.sync(&server, &live).await;
    live = indexer.found();

    server.admin(&["remove", &link(40).to_string()]);
    live.remove(&digest(40));
    indexer.sync(&server, &live).await;
    assert_eq!(indexer.found(), live);

    server.admin(&["purge", holder.space().as_str()]);
    live.retain(|block| !(0..50).map(digest).any(|own| own == *block));
    indexer.sync(&server, &live).await;
    assert_eq!(indexer.found(), live);
}

#[tokio::test]
async fn a_large_index_never_waits() {
    let holder = agent();
    let server = with_twenty_waiting(&holder, &[]).await;
    let client = server.client().await;
    for (slices, waits) in [(4095, true), (4096, false)] {
        let (index, _) = store_wide_index(&client, &holder, "wide", slices).await.unwrap();
        assert_eq!(client.add_index(&holder, &index).await.unwrap() == Cid::default(), waits);
    }
}

#[tokio::test]
async fn a_pack_is_replaced_when_a_quarter_is_dead_or_its_time_is_up() {
    let holder = agent();
    let server = with_twenty_waiting(&holder, &[]).await.crash_and_restart(&[]);
    let mut live: BTreeSet<Digest> = (0..50).map(digest).collect();
    let mut indexer = Indexer::default();
    indexer.follow_until(&server, &live).await;

    let client = server.client().await;
    for number in 30..35 {
        assert_eq!(server.json("/").await["advertisements"], BURST + 1);
        remove(&client, &holder, &digest(number)).await.unwrap();
        live.remove(&digest(number));
        assert_eq!(server.get(&format!("/ipfs/{}?format=raw", link(number))).await.status(), 404);
    }
    indexer.follow_until(&server, &live).await;
    assert_eq!(indexer.read.len(), BURST + 3);

    remove(&client, &holder, &digest(35)).await.unwrap();
    live.remove(&digest(35));
    let server = server.crash_and_restart(&["--repack-after", "1"]);
    indexer.follow_until(&server, &live).await;
    assert_eq!(indexer.read.len(), BURST + 5);
}

#[tokio::test]
async fn claims_get_what_the_ration_leaves() {
    let holder = agent();
    let server = Server::start(&[&NO_TURNS[..], &["--advertise-claims"]].concat());
    let client = server.client().await;
    for number in 0..20 {
        add_all(&client, &holder, number..number + 1).await;
    }
    let summary = server.json("/").await;
    assert_eq!([&summary["advertisements"], &summary["waiting"]], [BURST, 5]);

    let server = server.crash_and_restart(&["--advertise-claims"]);
    let mut indexer = Indexer::default();
    for _ in 0..600 {
        indexer.sync(&server, &BTreeSet::new()).await;
        if indexer.read.len() > BURST + 5 {
            break;
        }
        tokio::time::sleep(Duration::from_millis(100)).await;
    }
    // Fifteen indexes of their own, one pack, and twenty claims.
    assert_eq!(indexer.in_force.len(), 36);
}

#[tokio::test]
async fn compacting_gives_a_short_chain_that_old_and_new_indexers_agree_on() {
    let holder = agent();
    let server = Server::start(&["--repack-after", "0"]);
    let client = server.client().await;
    let first = add_all(&client, &holder, 0..40).await[0];
    let mut behind = Indexer::of(&server).await;
    remove(&client, &holder, &digest(7)).await.unwrap();
    let mut live: BTreeSet<Digest> = (0..40).filter(|&number| number != 7).map(digest).collect();

    let compacted = server.cli_json(&["admin", "compact", "--data-dir", "data"]);
    // Its start, one pack, and the removal.
    assert_eq!([&compacted["before"], &compacted["advertisements"]], [41, 3]);
    assert_eq!(server.get(&format!("/ipni/v1/ad/{first}")).await.status(), 200);
    let mut newcomer = Indexer::of(&server).await;
    assert_eq!(newcomer.found(), live);
    behind.follow_until(&server, &live).await;

    // The one that followed the old chain has this under two contexts.
    remove(&client, &holder, &digest(8)).await.unwrap();
    live.remove(&digest(8));
    behind.follow_until(&server, &live).await;
    newcomer.follow_until(&server, &live).await;

    server.cli_json(&["backup", "saved", "--data-dir", "data"]);
    let home = server.home.clone();
    drop(server);
    let audit = assert_sound(home.path());
    assert_eq!([&audit["indexes"], &audit["packs"]], [38, 1]);
    let run = |arguments: &[&str]| waymark(home.path()).args(arguments).output().unwrap();
    assert!(run(&["restore", "saved", "--data-dir", "copy"]).status.success());
    let copy = run(&["check", "--data-dir", "copy", "--json"]).stdout;
    assert_eq!(serde_json::from_slice::<serde_json::Value>(&copy).unwrap(), audit);
}

#[test]
fn a_ration_is_a_number_above_zero() {
    let home = tempfile::TempDir::new().unwrap();
    for rate in ["0", "-1", "inf", "NaN", "fast"] {
        let flag = format!("--max-advertisement-rate={rate}");
        assert_fails(&waymark(home.path()).args(["serve", &flag]).output().unwrap(), "above 0");
    }
}

/// It has a compacted chain, a pack from which block 0 was removed, and two indexes that wait.
#[tokio::test]
async fn a_store_of_format_2_opens_whole() {
    let home = unpack_format("2");
    let audit = assert_sound(home.path());
    assert_eq!([&audit["indexes"], &audit["packs"], &audit["waiting"]], [41, 1, 2]);
    let format = std::fs::read_to_string(home.path().join("data/catalog/FORMAT")).unwrap();
    assert_eq!(format, "waymark fjall-catalog 5\n");
    let server = Server::start_in(home, "127.0.0.1:0", &["--repack-after", "0"]);
    let mut indexer = Indexer::default();
    for attempt in 0.. {
        indexer.sync(&server, &(1..42).map(digest).collect()).await;
        let found = indexer.found();
        if (0..42).all(|number| found.contains(&digest(number)) == (number > 0)) {
            break;
        }
        assert!(attempt < 300, "the work that the store had in hand was never done");
        tokio::time::sleep(Duration::from_millis(100)).await;
    }
}

/// What the workers of the kill test were told. A block whose write got no answer is in neither.
#[derive(Default)]
struct Told {
    kept: BTreeSet<Digest>,
    removed: BTreeSet<Digest>,
}

/// `TEST_KILLS` sets how many. The moments come from a fixed seed.
#[tokio::test(flavor = "multi_thread")]
async fn kills_lose_no_waiting_index_and_take_no_survivor_off_the_chain() {
    let kills: usize = std::env::var("TEST_KILLS").map_or(8, |kills| kills.parse().unwrap());
    let flags = ["--max-advertisement-rate", "3", "--repack-after", "1"];
    let holder = agent();
    let mut server = with_twenty_waiting(&holder, &[]).await.crash_and_restart(&flags);
    let told =
        Arc::new(Mutex::new(Told { kept: (0..50).map(digest).collect(), ..Told::default() }));
    let mut indexer = Indexer::default();
    for round in 0..kills {
        let client = server.client().await;
        let mut load = JoinSet::new();
        for worker in 0..4 {
            let name = format!("{round} {worker}");
            load.spawn(add_and_remove(client.clone(), holder.clone(), name, Arc::clone(&told)));
        }
        let name = format!("{round} lender");
        load.spawn(borrow_and_remove(client.clone(), holder.clone(), name, Arc::clone(&told)));
        // A compaction moves all that is live, so a long run has few of them.
        if round % (kills / 20).max(3) == 2 {
            let operator = Agent::owner(keyfile::load(&server.path("data/service.key")).unwrap());
            client.invoke(&operator, operator.capability("waymark/chain/compact")).await.unwrap();
        }
        let before = told.lock().unwrap().removed.len();
        eventually(|| told.lock().unwrap().removed.len() > before).await;
        let moment = 2 * u64::from(Digest::sha256(&round.to_be_bytes()).hash()[0]);
        tokio::time::sleep(Duration::from_millis(moment)).await;
        let home = server.home.clone();
        let listen = server.url.replace("http://", "");
        drop(server);
        load.shutdown().await;
        if round % kills.div_ceil(4) == 0 {
            assert_sound(home.path());
        }
        server = Server::start_in(home, &listen, &flags);
        let kept = told.lock().unwrap().kept.clone();
        indexer.sync(&server, &kept).await;
    }

    let Told { kept, removed } = std::mem::take(&mut *told.lock().unwrap());
    let server = server.crash_and_restart(&["--repack-after", "0"]);
    let is_right = |found: BTreeSet<Digest>| kept.is_subset(&found) && removed.is_disjoint(&found);
    for attempt in 0.. {
        indexer.sync(&server, &kept).await;
        if is_right(indexer.found()) && is_right(Indexer::of(&server).await.found()) {
            break;
        }
        assert!(attempt < 300, "the chain never came to say what was acknowledged");
        tokio::time::sleep(Duration::from_millis(100)).await;
    }
    for (blocks, status) in [(&kept, 200), (&removed, 404)] {
        for block in blocks {
            let path = format!("/ipfs/{}?format=raw", Link::new(codec::RAW, block.clone()));
            assert_eq!(server.get(&path).await.status(), status, "{block}");
        }
    }
    let packs = indexer.entries.keys().filter(|context| context.starts_with(b"pack/")).count();
    assert!(packs > 1 && !removed.is_empty());
    let home = server.home.clone();
    drop(server);
    let audit = assert_sound(home.path());
    println!(
        "{kills} kills, {} kept, {} removed, {packs} packs: {audit}",
        kept.len(),
        removed.len()
    );
}

/// Adds blocks until the service dies, and now and then removes one that is a little older.
async fn add_and_remove(
    client: Client,
    holder: Agent,
    name: String,
    told: Arc<Mutex<Told>>,
) -> Result<(), Error> {
    for number in 0..1000 {
        let text = format!("{name} {number}");
        add(&client, &holder, &text).await?;
        told.lock().unwrap().kept.insert(Digest::sha256(text.as_bytes()));
        if number % 2 == 1 {
            let older = Digest::sha256(format!("{name} {}", number / 2).as_bytes());
            told.lock().unwrap().kept.remove(&older);
            remove(&client, &holder, &older).await?;
            told.lock().unwrap().removed.insert(older);
        }
    }
    Ok(())
}

/// Removes each block once another index borrows it, and then every other one of those borrowers.
async fn borrow_and_remove(
    client: Client,
    holder: Agent,
    name: String,
    told: Arc<Mutex<Told>>,
) -> Result<(), Error> {
    for number in 0..1000 {
        let text = format!("{name} {number}");
        let lent = Digest::sha256(text.as_bytes());
        let lender = lent.to_cid(codec::RAW).unwrap();
        add(&client, &holder, &text).await?;
        let borrower = add_linking(&client, &holder, &text, &[lender]).await?;
        let both = [lent, Digest::of(&borrower)];
        if number % 2 == 0 {
            told.lock().unwrap().kept.extend(both);
            client.remove(&holder, lender).await?;
        } else {
            client.remove(&holder, lender).await?;
            client.remove(&holder, borrower).await?;
            told.lock().unwrap().removed.extend(both);
        }
    }
    Ok(())
}
