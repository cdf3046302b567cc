//! A client that takes the steps of Forge's, and reads answers as plain CBOR.

use std::{collections::BTreeMap, sync::LazyLock};

use ipld_core::{ipld, ipld::Ipld};
use waymark_block::{Block, Cid, Digest, codec};
use waymark_dag::car;
use waymark_ucan::{
    Capability, Dialect, Did, Receipt, SignedTask, Signer, Task,
    v1::{Command, Grant},
};

use crate::harness::Server;

/// Making a client takes longer than a request. It keeps no connection, since each test has its own runtime.
static HTTP: LazyLock<reqwest::Client> = LazyLock::new(|| {
    let builder = waymark_fetch::client_for(&"http://127.0.0.1".parse().unwrap());
    builder.pool_max_idle_per_host(0).build().unwrap()
});

/// An agent, with one delegation from its space.
#[derive(Clone)]
pub(crate) struct Forge {
    pub(crate) space: Signer,
    pub(crate) agent: Signer,
    pub(crate) proof: Block,
    pub(crate) service: Did,
    pub(crate) url: String,
}

/// The payloads of a container's tokens, by each token's CID.
pub(crate) struct Container(pub(crate) BTreeMap<Cid, Ipld>);

/// The answer to one task.
pub(crate) struct Answer {
    pub(crate) task: Cid,
    pub(crate) tokens: Container,
}

/// What a client learns from the answer to `/blob/add`.
pub(crate) struct Upload {
    pub(crate) answer: Answer,
    pub(crate) put: Cid,
    pub(crate) accept: Cid,
    pub(crate) address: Option<String>,
    key: Signer,
}

impl Forge {
    /// On a new space, which grants it everything.
    pub(crate) fn new(server: &Server) -> Self {
        Self::of(server, Signer::generate().unwrap(), Signer::generate().unwrap())
    }

    pub(crate) fn of(server: &Server, space: Signer, agent: Signer) -> Self {
        let key = waymark_client::keyfile::load(&server.path("data/service.key")).unwrap();
        let proof = grant(&space, &agent, "/", Vec::new());
        Self { space, agent, proof, service: key.did().clone(), url: server.url.clone() }
    }

    /// The same agent, with only this delegation.
    pub(crate) fn granted(&self, command: &str, policy: Vec<Ipld>) -> Self {
        Self { proof: grant(&self.space, &self.agent, command, policy), ..self.clone() }
    }

    pub(crate) fn sign(&self, command: &str, arguments: Ipld) -> SignedTask {
        self.sign_on(self.space.did(), command, arguments)
    }

    /// A conclusion is invoked on the agent's own DID.
    pub(crate) fn conclusion(&self, arguments: Ipld) -> SignedTask {
        self.sign_on(self.agent.did(), "/ucan/conclude", arguments)
    }

    pub(crate) async fn invoke(&self, command: &str, arguments: Ipld) -> Answer {
        self.send(&self.sign(command, arguments), &[]).await
    }

    pub(crate) async fn send(&self, task: &SignedTask, attached: &[Block]) -> Answer {
        let blocks = attached.iter().chain([&self.proof]);
        let body = Dialect::V1.encode_request(std::slice::from_ref(task), blocks).unwrap();
        Answer { task: task.task, tokens: self.post(body).await }
    }

    pub(crate) async fn post(&self, body: Vec<u8>) -> Container {
        let request = HTTP.post(&self.url).header("content-type", Dialect::V1.content_type());
        let response = request.body(body).send().await.unwrap().error_for_status().unwrap();
        Container::read(&response.bytes().await.unwrap())
    }

    pub(crate) async fn poll(&self, task: Cid) -> Option<Answer> {
        let response = HTTP.get(format!("{}/receipt/{task}", self.url)).send().await.unwrap();
        if response.status() == 404 {
            return None;
        }
        Some(Answer { task, tokens: Container::read(&response.bytes().await.unwrap()) })
    }

    pub(crate) async fn begin(&self, bytes: &[u8]) -> Upload {
        Upload::read(self.invoke("/blob/add", blob_of(bytes)).await)
    }

    /// Takes every step of an upload, and returns the blob's name as a CAR.
    pub(crate) async fn store(&self, bytes: &[u8]) -> Cid {
        let upload = self.begin(bytes).await;
        if upload.address.is_some() {
            assert_eq!(upload.send(bytes).await, 200);
            let receipt = upload.receipt();
            let conclusion = self.conclusion(ipld!({"receipt": receipt.cid()}));
            self.send(&conclusion, &[receipt]).await.value();
        }
        self.poll(upload.accept).await.unwrap().value();
        Digest::sha256(bytes).to_cid(codec::CAR).unwrap()
    }

    pub(crate) async fn add_index(&self, index: &[u8]) -> Answer {
        self.invoke("/index/add", ipld!({"index": self.store(index).await})).await
    }

    /// Stores `blocks` in one shard, adds its rootless index, and returns that index's CID.
    pub(crate) async fn publish(&self, blocks: &[&Block]) -> Cid {
        let (shard, slices) = shard_of(blocks);
        self.store(&shard).await;
        let index = index_of(None, &shard, slices);
        self.add_index(&index).await.value();
        Digest::sha256(&index).to_cid(codec::CAR).unwrap()
    }

    /// Lists `root` as Forge's clients do, with no shards.
    pub(crate) async fn list(&self, root: &Block) {
        self.invoke("/upload/add", ipld!({"root": root.cid(), "shards": []})).await.value();
    }

    fn sign_on(&self, subject: &Did, command: &str, arguments: Ipld) -> SignedTask {
        let arguments = arguments.try_into().unwrap();
        let capability = Capability { arguments, ..Capability::new(&command[1..], subject) };
        let task = Task {
            proofs: vec![*self.proof.cid()],
            nonce: fastrand::u128(..).to_be_bytes().into(),
            ..Task::new(&self.service, capability)
        };
        Dialect::V1.sign(task, &self.agent).unwrap()
    }
}

impl Container {
    pub(crate) fn read(bytes: &[u8]) -> Self {
        let payloads = tokens_in(bytes).into_iter().map(|token| (*token.cid(), payload_of(&token)));
        Self(payloads.collect())
    }

    /// The payload of the invocation whose task is `task`.
    pub(crate) fn task(&self, task: Cid) -> &Ipld {
        let is_task =
            |payload: &&Ipld| payload.get("args").unwrap().is_some() && task_of(payload) == task;
        self.0.values().find(is_task).unwrap()
    }

    /// The payload of the receipt of `task`. Forge's library passes over one that has `aud`.
    pub(crate) fn receipt(&self, task: Cid) -> Option<&Ipld> {
        self.0.values().find(|payload| {
            *at(payload, "cmd") == ipld!("/ucan/assert/receipt")
                && payload.get("aud").unwrap().is_none()
                && link(payload, "args.ran") == task
        })
    }
}

impl Answer {
    pub(crate) fn out(&self) -> &Ipld {
        at(self.tokens.receipt(self.task).unwrap(), "args.out")
    }

    #[track_caller]
    pub(crate) fn value(&self) -> &Ipld {
        at(self.out(), "ok")
    }

    /// Fails unless the task was refused as `name`, and returns the message.
    #[track_caller]
    pub(crate) fn refused(&self, name: &str) -> String {
        assert_eq!(text(self.out(), "error.name"), name, "{:?}", self.out());
        text(self.out(), "error.message")
    }
}

impl Upload {
    /// Walks from the accept task through the put to the allocation.
    pub(crate) fn read(answer: Answer) -> Self {
        let tokens = &answer.tokens;
        let accept = link(answer.value(), "site.await/ok");
        let put = link(tokens.task(accept), "args._put.await/ok");
        let allocate = link(tokens.task(put), "args.destination.await/ok");
        let allocated = at(tokens.receipt(allocate).unwrap(), "args.out.ok");
        let address = allocated.get("address").unwrap().map(|address| text(address, "url"));

        let keys = at(tokens.task(put), "meta.keys");
        let id = text(keys, "id");
        let secret = Vec::<u8>::try_from(at(keys, &format!("keys.{id}")).clone()).unwrap();
        let key = Signer::from_seed(secret.strip_prefix(b"\x80\x26").unwrap().try_into().unwrap());
        assert_eq!(key.did().as_str(), id);
        Self { answer, put, accept, address, key }
    }

    /// Sends the bytes in chunks, with no length, and returns the status.
    pub(crate) async fn send(&self, bytes: &[u8]) -> u16 {
        let chunks = futures_util::stream::iter([Ok::<_, std::io::Error>(bytes.to_vec())]);
        let request = HTTP.put(self.address.as_ref().unwrap());
        request.body(reqwest::Body::wrap_stream(chunks)).send().await.unwrap().status().as_u16()
    }

    /// The put's receipt.
    pub(crate) fn receipt(&self) -> Block {
        Receipt::issue(Dialect::V1, &self.key, self.put, Ok(ipld!({}))).unwrap().block().clone()
    }
}

/// The arguments of `/blob/add`.
pub(crate) fn blob_of(bytes: &[u8]) -> Ipld {
    ipld!({"blob": {"digest": digest_of(bytes), "size": bytes.len()}})
}

pub(crate) fn digest_of(bytes: &[u8]) -> Ipld {
    Digest::sha256(bytes).as_bytes().into()
}

/// A shard of `blocks`, and a slice for each with its first and last byte.
pub(crate) fn shard_of(blocks: &[&Block]) -> (Vec<u8>, Vec<Ipld>) {
    let mut shard = Vec::new();
    let mut slices = Vec::new();
    for block in blocks {
        shard.push(b'|');
        let first = shard.len();
        shard.extend_from_slice(block.bytes());
        slices.push(ipld!([digest_of(block.bytes()), [first, shard.len() - 1]]));
    }
    (shard, slices)
}

/// An index of one shard, with its root block last.
pub(crate) fn index_of(content: Option<&Cid>, shard: &[u8], slices: Vec<Ipld>) -> Vec<u8> {
    let list = Block::dag_cbor(&ipld!([digest_of(shard), slices])).unwrap();
    let body = match content {
        Some(content) => ipld!({"content": content, "shards": [list.cid()]}),
        None => ipld!({"shards": [list.cid()]}),
    };
    let root = Block::dag_cbor(&ipld!({"index/sharded/dag@0.1": body})).unwrap();
    car::encode(&[*root.cid()], [&list, &root]).unwrap()
}

pub(crate) fn tokens_in(container: &[u8]) -> Vec<Block> {
    let container: Ipld = serde_ipld_dagcbor::from_slice(container).unwrap();
    let tokens = Vec::<Ipld>::try_from(at(&container, "ctn-v1").clone()).unwrap();
    let block = |token: Ipld| Block::new(codec::DAG_CBOR, Vec::<u8>::try_from(token).unwrap());
    tokens.into_iter().map(block).collect()
}

pub(crate) fn payload_of(token: &Block) -> Ipld {
    let (_, mut signed): (Ipld, BTreeMap<String, Ipld>) =
        serde_ipld_dagcbor::from_slice(token.bytes()).unwrap();
    signed.pop_last().unwrap().1
}

pub(crate) fn task_of(payload: &Ipld) -> Cid {
    let fields = ["sub", "cmd", "args", "nonce"].map(|name| (name, at(payload, name)));
    *Block::dag_cbor(&BTreeMap::from(fields)).unwrap().cid()
}

/// The part of `value` under the keys of `path`, which dots join.
#[track_caller]
pub(crate) fn at<'a>(value: &'a Ipld, path: &str) -> &'a Ipld {
    match path.split('.').try_fold(value, |part, key| part.get(key).ok()?) {
        Some(part) => part,
        None => panic!("no {path} in {value:?}"),
    }
}

#[track_caller]
pub(crate) fn link(value: &Ipld, path: &str) -> Cid {
    at(value, path).clone().try_into().unwrap()
}

#[track_caller]
pub(crate) fn text(value: &Ipld, path: &str) -> String {
    at(value, path).clone().try_into().unwrap()
}

fn grant(space: &Signer, agent: &Signer, command: &str, policy: Vec<Ipld>) -> Block {
    let grant = Grant {
        audience: agent.did().clone(),
        subject: Some(space.did().clone()),
        command: Command::new(command).unwrap(),
        policy,
        expires: None,
        nonce: Vec::new(),
    };
    grant.sign(space).unwrap()
}
