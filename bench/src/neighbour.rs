//! What another admitted space does to a service during the soak.

#[path = "../../tests/e2e/padded.rs"]
mod padded;

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::SeqCst},
    },
    time::Duration,
};

use anyhow::Result;
use futures_util::future::join_all;
use ipld_core::ipld;
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpListener,
    time::sleep,
};
use waymark_block::{Block, Digest, codec};
use waymark_client::{Agent, Client, PublishOptions};
use waymark_dag::{IndexBuilder, Slice, car};

/// More than there are proof slots.
const SLOW_ADDS: usize = 12;
const BETWEEN_FOLDERS: Duration = Duration::from_secs(20);

pub(crate) struct Neighbour {
    agent: Agent,
    /// Indexes of its shard that it has yet to add.
    unproven: Vec<Digest>,
    origin_hangs: Arc<AtomicBool>,
}

impl Neighbour {
    /// Publishes `blocks` in a shard of its own, at an origin that answers until [`Neighbour::run`].
    pub(crate) async fn publish(client: &Client, agent: Agent, blocks: &[&[u8]]) -> Result<Self> {
        let mut shard = b"padding".to_vec();
        let mut slices = Vec::new();
        for block in blocks {
            let offset = shard.len() as u64;
            let length = block.len() as u64;
            slices.push(Slice { digest: Digest::sha256(block), offset, length });
            shard.extend_from_slice(block);
        }
        let digest = Digest::sha256(&shard);
        let origin_hangs = Arc::new(AtomicBool::new(false));
        let range = ipld!({"offset": 0, "length": shard.len()});
        let url = start_origin(shard, Arc::clone(&origin_hangs)).await?;
        let claim = agent.capability("assert/location").with("content", digest.as_bytes());
        client.invoke(&agent, claim.with("location", ipld!([url])).with("range", range)).await?;

        let mut unproven = Vec::new();
        for root in &slices[..=SLOW_ADDS] {
            let mut index = IndexBuilder::default();
            index.add(digest.clone(), slices.clone());
            let archive = index.encode(root.digest.to_cid(codec::RAW)?)?;
            unproven.push(client.add_bytes(&agent, archive).await?);
        }
        client.add_index(&agent, &unproven.remove(0)).await?;
        Ok(Self { agent, unproven, origin_hangs })
    }

    /// It ends only if a folder cannot be published.
    pub(crate) async fn run(&self, client: &Client) -> Result<()> {
        self.origin_hangs.store(true, SeqCst);
        let add_again_and_again = async |index| {
            loop {
                _ = client.add_index(&self.agent, index).await;
                sleep(Duration::from_secs(1)).await;
            }
        };
        tokio::select! {
            _ = join_all(self.unproven.iter().map(add_again_and_again)) => Ok(()),
            failure = self.publish_padded_folders(client) => failure,
        }
    }

    async fn publish_padded_folders(&self, client: &Client) -> Result<()> {
        let folder = tempfile::TempDir::new()?;
        let path = folder.path().join("padded.car");
        for number in 0.. {
            let blocks = padded::folder(Block::new(codec::RAW, format!("{number}")));
            std::fs::write(&path, car::encode(&[*blocks[0].cid()], &blocks)?)?;
            client.publish(&self.agent, &path, PublishOptions::default()).await?;
            sleep(BETWEEN_FOLDERS).await;
        }
        Ok(())
    }
}

/// Answers every request with all of `shard`, or with nothing once it `hangs`. Returns its URL.
async fn start_origin(shard: Vec<u8>, hangs: Arc<AtomicBool>) -> Result<String> {
    let listener = TcpListener::bind("127.0.0.1:0").await?;
    let url = format!("http://{}/", listener.local_addr()?);
    let head = format!("HTTP/1.1 200 OK\r\nconnection: close\r\ncontent-length: {}", shard.len());
    let answer = [head.as_bytes(), b"\r\n\r\n", &shard].concat();
    tokio::spawn(async move {
        let mut unanswered = Vec::new();
        while let Ok((mut socket, _)) = listener.accept().await {
            if hangs.load(SeqCst) {
                unanswered.push(socket);
            } else if socket.read(&mut [0; 4096]).await.is_ok() {
                _ = socket.write_all(&answer).await;
            }
        }
    });
    Ok(url)
}
