//! A replay gets its first result for as long as that is true, and never runs again.

use ipld_core::{ipld, ipld::Ipld};
use waymark_block::{Digest, codec};
use waymark_client::{Agent, Client, keyfile};
use waymark_manifest::entity::{Edit, Pi};
use waymark_ucan::{Capability, Dialect};

use crate::{
    harness::{Server, add, agent, http, store_index},
    removal::{raw, served},
};

/// One signed task, to be sent any number of times.
struct Message {
    ability: String,
    url: String,
    dialect: Dialect,
    bytes: Vec<u8>,
}

impl Message {
    /// Sends it twice, since a replay that nothing has undone is a success.
    async fn run(server: &Server, client: &Client, agent: &Agent, capability: Capability) -> Self {
        let ability = capability.ability.clone();
        let dialect = agent.dialect();
        let (task, proofs) =
            agent.sign(client.service(), capability, Default::default(), None).unwrap();
        let bytes = dialect.encode_request(&[task], &proofs).unwrap();
        let message = Self { ability, url: server.url.clone(), dialect, bytes };
        let first = message.send().await.unwrap();
        assert_eq!(message.send().await, Ok(first), "{}", message.ability);
        message
    }

    async fn send(&self) -> Result<Ipld, Ipld> {
        let request = http().post(&self.url).header("content-type", self.dialect.content_type());
        let answer = request.body(self.bytes.clone()).send().await.unwrap().bytes().await.unwrap();
        let (receipts, _) = self.dialect.decode_response(&answer, &Default::default()).unwrap();
        receipts[0].result().cloned().map_err(Ipld::clone)
    }

    async fn assert_undone(&self) {
        let Err(refusal) = self.send().await else { panic!("{} said ok", self.ability) };
        assert_eq!(refusal.get("name").unwrap(), Some(&ipld!("ReplayUndone")), "{}", self.ability);
    }
}

#[tokio::test]
async fn a_replay_of_any_write_that_was_undone_is_refused_in_both_dialects() {
    let server = Server::start(&[]);
    let client = server.client().await;
    for dialect in [Dialect::V09, Dialect::V1] {
        let holder = agent().speaking(dialect);
        let run = async |capability| Message::run(&server, &client, &holder, capability).await;
        let text = format!("{dialect:?}");
        let root = raw(&text);
        let digest = Digest::of(&root);
        let publish = async || {
            add(&client, &holder, &text).await.unwrap();
            client.add_upload(&holder, root, &[]).await.unwrap();
        };

        let index = store_index(&client, &holder, &text).await.unwrap().to_cid(codec::CAR).unwrap();
        let blob = ipld!({"digest": Ipld::from(digest.as_bytes()), "size": text.len()});
        let location = holder.capability("assert/location").with("content", root);
        let adds = [
            run(holder.capability("space/blob/add").with("blob", blob)).await,
            run(holder.capability("space/index/add").with("index", index)).await,
            run(holder.capability("upload/add").with("root", root)).await,
            run(location.with("location", ipld!(["https://origin.invalid/"]))).await,
        ];
        client.remove(&holder, root).await.unwrap();
        for added in &adds {
            added.assert_undone().await;
        }
        assert_eq!(served(&server, [root]).await, [false]);

        for removal in [
            holder.capability("space/blob/remove").with("digest", digest.as_bytes()),
            holder.capability("upload/remove").with("root", root),
            holder.capability("space/content/remove").with("root", root),
        ] {
            publish().await;
            let removed = run(removal).await;
            publish().await;
            removed.assert_undone().await;
            assert_eq!(served(&server, [root]).await, [true]);
        }

        let pi = Pi::new(dialect as u64, [0; 10]);
        let create = async || {
            let (_, edit) = Edit::to_create(br#"{"components": {"a": "bafkqaaa"}}"#).unwrap();
            client.create_entity(&holder, Some(pi.clone()), edit).await.unwrap();
        };
        create().await;
        let removed = run(holder.capability("space/entity/remove").with("pi", pi.as_str())).await;
        create().await;
        removed.assert_undone().await;

        let key = keyfile::load(&server.path("data/service.key")).unwrap();
        let operator = Agent::owner(key).speaking(dialect);
        let decide = |ability| operator.capability(ability).with("space", holder.space().as_str());
        let allowed =
            Message::run(&server, &client, &operator, decide("waymark/space/allow")).await;
        let disallowed =
            Message::run(&server, &client, &operator, decide("waymark/space/disallow")).await;
        allowed.assert_undone().await;
        client.invoke(&operator, decide("waymark/space/allow")).await.unwrap();
        disallowed.assert_undone().await;
    }
}
