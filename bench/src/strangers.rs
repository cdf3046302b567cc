//! What clients with no admitted key do to a service during the soak.

use std::time::Duration;

use anyhow::Result;
use futures_util::future::join_all;
use ipld_core::ipld;
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpStream,
    time::sleep,
};
use waymark_block::Digest;
use waymark_ucan::{
    Capability, Dialect, Did, Signer, Task,
    v1::{Command, Grant},
};

/// They come from so many addresses, which the service learns as it would from a proxy.
const ADDRESSES: usize = 8;
/// A client that pauses gives up after so long, and another takes its place.
const PAUSE: Duration = Duration::from_secs(20);

pub(crate) struct Strangers {
    pub(crate) url: String,
    pub(crate) service: Did,
    /// A file that is larger than the kernel's buffers.
    pub(crate) large_file: String,
    /// The blocks of an index that is megabytes long.
    pub(crate) blocks: Vec<Digest>,
}

impl Strangers {
    /// It ends only if a request cannot be made.
    pub(crate) async fn run(&self) -> Result<()> {
        let claims = |block: &Digest| format!("/claims?multihash={block}");
        let compressed = |number: usize| {
            let block = &self.blocks[number % self.blocks.len()];
            Ok(get(&format!("{}&type=standard_compressed", claims(block))))
        };
        let mut bodiless = post(Dialect::V09, &[0; 1000]);
        bodiless.truncate(bodiless.len() - 1000);
        let costly = post(Dialect::V1, &self.costly_policies()?);
        tokio::try_join!(
            self.pause(505, get(&format!("/ipfs/{}", self.large_file))),
            self.pause(100, get(&claims(&self.blocks[0]))),
            self.pause(15, get("/entities?limit=1000&include_metadata=true")),
            self.pause(512, bodiless),
            self.repeat(2, |_| Ok(costly.clone())),
            self.repeat(50, compressed),
            self.repeat(20, |_| Ok(post(Dialect::V09, &self.idle_revocation()?))),
        )?;
        Ok(())
    }

    /// Keeps `count` clients that send `request`, and then neither send nor read.
    async fn pause(&self, count: usize, request: Vec<u8>) -> Result<()> {
        let client = async |number: usize| {
            sleep(PAUSE.mul_f64(number as f64 / count as f64)).await;
            loop {
                let _open = self.send(number, &request).await;
                sleep(PAUSE).await;
            }
        };
        join_all((0..count).map(client)).await;
        Ok(())
    }

    /// Sends up to `rate` requests a second, one at a time, whatever their answers are.
    async fn repeat(&self, rate: u32, request: impl Fn(usize) -> Result<Vec<u8>>) -> Result<()> {
        let mut ticks = tokio::time::interval(Duration::from_secs(1) / rate);
        for number in 0.. {
            ticks.tick().await;
            let mut socket = self.send(number, &request(number)?).await?;
            _ = socket.read_to_end(&mut Vec::new()).await;
        }
        Ok(())
    }

    /// `request` lacks only the header that names its client.
    async fn send(&self, client: usize, request: &[u8]) -> Result<TcpStream> {
        let line_end = request.iter().position(|byte| *byte == b'\n').unwrap_or_default() + 1;
        let header = format!("x-forwarded-for: 192.0.2.{}\r\n", client % ADDRESSES);
        let mut socket = TcpStream::connect(self.url.trim_start_matches("http://")).await?;
        let request = [&request[..line_end], header.as_bytes(), &request[line_end..]].concat();
        socket.write_all(&request).await?;
        Ok(socket)
    }

    /// 250 invocations under a policy of 1,000 comparisons.
    fn costly_policies(&self) -> Result<Vec<u8>> {
        let space = Signer::generate()?;
        let agent = Signer::generate()?;
        let grant = Grant {
            audience: agent.did().clone(),
            subject: Some(space.did().clone()),
            command: Command::new("/").ok_or_else(|| anyhow::anyhow!("/ is no command"))?,
            policy: vec![ipld!(["all", ".list", ["and", vec![ipld!(["==", ".", 0]); 1000]]])],
            expires: None,
            nonce: Vec::new(),
        };
        let proof = grant.sign(&space)?;
        let mut tasks = Vec::new();
        for number in 0..250 {
            // Listing needs no admission, so half of them are judged.
            let ability = ["space/info", "upload/list"][usize::from(number % 2)];
            let capability =
                Capability::new(ability, space.did()).with("list", vec![ipld!(0); 200]);
            let task = Task {
                proofs: vec![*proof.cid()],
                nonce: vec![number],
                ..Task::new(&self.service, capability)
            };
            tasks.push(Dialect::V1.sign(task, &agent)?);
        }
        Ok(Dialect::V1.encode_request(&tasks, [&proof])?)
    }

    /// A new DID revokes a delegation of its own, which expired long ago.
    fn idle_revocation(&self) -> Result<Vec<u8>> {
        let key = Signer::generate()?;
        let everything = Task::new(&self.service, Capability::new("*", key.did()));
        let expired = Dialect::V09.sign(Task { expires: Some(1), ..everything }, &key)?.block;
        let revoke = Capability::new("ucan/revoke", key.did()).with("ucan", *expired.cid());
        let task = Dialect::V09.sign(Task::new(&self.service, revoke), &key)?;
        Ok(Dialect::V09.encode_request(&[task], [&expired])?)
    }
}

fn get(path: &str) -> Vec<u8> {
    format!("GET {path} HTTP/1.1\r\nhost: localhost\r\nconnection: close\r\n\r\n").into()
}

fn post(dialect: Dialect, body: &[u8]) -> Vec<u8> {
    let start = "POST / HTTP/1.1\r\nhost: localhost\r\nconnection: close";
    let kind = dialect.content_type();
    let length = body.len();
    let head = format!("{start}\r\ncontent-type: {kind}\r\ncontent-length: {length}\r\n\r\n");
    [head.as_bytes(), body].concat()
}
