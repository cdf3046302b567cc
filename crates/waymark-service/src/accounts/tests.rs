//! Logins along the whole road, with a clock that stands still.

use ipld_core::{ipld, ipld::Ipld};
use waymark_block::Block;
use waymark_store::Order;
use waymark_ucan::{Arguments, Capability, Dialect, Limits, Task};

use super::*;
use crate::{
    Admission, dispatch,
    identity::from_stored,
    parts::Parts,
    testing::{Rig, invocation, key, refusal, space},
};

const ADA: &str = "did:mailto:example.org:ada";
const OPERATOR: u8 = 0;

struct Scene {
    rig: Rig,
    parts: Parts,
}

impl Scene {
    /// A closed service with a `did:web`.
    async fn new() -> Self {
        let signer = key(OPERATOR).with_did("did:web:waymark.example".parse().unwrap());
        let rig = Rig::signing_as(signer, |config| {
            config.admission = Admission::Allowed;
            config.limits.login_requests = 2;
            config.limits.account_spaces = 1;
        });
        let rig = rig.await;
        Self { parts: Parts::open(&rig.basis).await.unwrap(), rig }
    }

    async fn run(
        &self,
        issuer: u8,
        asked: Capability,
        proofs: &[Delegation],
    ) -> Result<Ipld, Failure> {
        let links = proofs.iter().map(|proof| proof.token().cid()).collect();
        let blocks: Vec<&Block> = proofs.iter().flat_map(Delegation::blocks).collect();
        let call =
            invocation(Task { proofs: links, ..self.rig.task(asked) }, &key(issuer), &blocks);
        let receipt = from_stored(dispatch::run(&self.parts, &call).await?)?;
        Ok(receipt.result().unwrap().clone())
    }

    async fn ask(&self, agent: u8) -> Result<Ipld, Failure> {
        let asked = Capability::new("access/authorize", &space(agent)).with("iss", ADA);
        self.run(agent, asked.with("att", ipld!([{"can": "*"}])), &[]).await
    }

    async fn rule(&self, verb: &str, agent: u8) -> Result<Ipld, Failure> {
        let asked = Capability::new(&format!("waymark/account/{verb}"), &space(OPERATOR));
        self.run(OPERATOR, asked.with("account", ADA).with("agent", space(agent).as_str()), &[])
            .await
    }

    async fn claim(&self, agent: u8) -> Vec<Delegation> {
        let claimed = self.run(agent, Capability::new("access/claim", &space(agent)), &[]).await;
        let cars = claimed.unwrap().take("delegations").unwrap().unwrap();
        let decode = |car: Ipld| {
            Delegation::from_archive(&Vec::<u8>::try_from(car).unwrap(), &Limits::default())
                .unwrap()
        };
        Arguments::try_from(cars).unwrap().into_values().map(decode).collect()
    }

    async fn log_in(&self, agent: u8) -> Vec<Delegation> {
        self.ask(agent).await.unwrap();
        self.rule("approve", agent).await.unwrap();
        self.claim(agent).await
    }

    async fn provide(&self, agent: u8, session: &[Delegation], of: u8) -> Result<Ipld, Failure> {
        let asked = Capability::new("provider/add", &ADA.parse().unwrap())
            .with("provider", "did:web:waymark.example")
            .with("consumer", space(of).as_str());
        self.run(agent, asked, session).await
    }

    /// Space `from` gives `audience` everything, for a minute.
    async fn delegate(&self, from: u8, audience: &str) -> Result<Ipld, Failure> {
        let grant = Task {
            audience: audience.parse().unwrap(),
            expires: Some(self.rig.now() + 60),
            ..self.rig.task(Capability::new("*", &space(from)))
        };
        let block = Dialect::V09.sign(grant, &key(from)).unwrap().block;
        let token = waymark_ucan::v09::Token::decode(&block).unwrap();
        let asked = Capability::new("access/delegate", &space(from))
            .with("delegations", ipld!({"any": token.cid()}));
        self.run(from, asked, &[Delegation::new(token, Vec::new())]).await
    }

    async fn may_use(&self, agent: u8, of: u8) -> bool {
        let info = Capability::new("space/info", &space(of));
        self.run(agent, info, &self.claim(agent).await).await.is_ok()
    }
}

#[tokio::test]
async fn requests_are_bounded_wait_15_minutes_and_are_approved_only_by_name() {
    let scene = Scene::new().await;
    scene.ask(1).await.unwrap();
    scene.rig.advance(1);
    scene.ask(2).await.unwrap();
    let full = refusal(scene.ask(3).await);
    assert_eq!(full.detail("limit"), Some(&"max-login-requests".into()));
    assert_eq!(refusal(scene.rule("approve", 3).await).kind(), RefusalName::LoginNotFound);

    scene.rig.advance(REQUEST_SECONDS - 1);
    assert_eq!(refusal(scene.rule("approve", 1).await).kind(), RefusalName::LoginNotFound);
    scene.ask(3).await.unwrap();
    scene.rule("approve", 2).await.unwrap();
    let mut counts = Vec::new();
    for agent in 1..=3 {
        counts.push(scene.claim(agent).await.len());
    }
    assert_eq!(counts, [0, 2, 0]);
    assert_eq!(scene.parts.accounts.waiting().await.unwrap().len(), 1);
}

#[tokio::test]
async fn an_account_admits_spaces_up_to_its_cap_and_never_a_banned_one() {
    let scene = Scene::new().await;
    assert_eq!(refusal(scene.provide(1, &[], 5).await).kind(), RefusalName::Unauthorized);
    let session = scene.log_in(1).await;
    assert_eq!(refusal(scene.delegate(5, ADA).await).kind(), RefusalName::SpaceNotAdmitted);
    scene.delegate(5, "did:web:waymark.example").await.unwrap();

    scene.parts.enforcing.rule(Order::Ban(space(7))).await.unwrap();
    assert_eq!(refusal(scene.provide(1, &session, 7).await).kind(), RefusalName::SpaceNotAdmitted);
    for _ in 0..2 {
        scene.provide(1, &session, 5).await.unwrap();
    }
    let capped = refusal(scene.provide(1, &session, 6).await);
    assert_eq!(capped.detail("limit"), Some(&"max-account-spaces".into()));

    assert!(!scene.may_use(1, 5).await);
    scene.delegate(5, ADA).await.unwrap();
    assert!(scene.may_use(1, 5).await);
}

#[tokio::test]
async fn revoking_a_session_covers_all_its_tokens_and_leaves_the_other_device() {
    let scene = Scene::new().await;
    let before = scene.log_in(1).await;
    scene.provide(1, &before, 5).await.unwrap();
    scene.delegate(5, ADA).await.unwrap();
    let after = scene.claim(1).await;
    scene.log_in(2).await;

    scene.rule("revoke", 1).await.unwrap();
    for tokens in [before, after] {
        let refused = refusal(scene.provide(1, &tokens, 5).await);
        assert_eq!(refused.detail("reason"), Some(&"Revoked".into()));
    }
    assert!(scene.claim(1).await.is_empty());
    assert!(scene.may_use(2, 5).await);
    assert_eq!(refusal(scene.rule("revoke", 1).await).kind(), RefusalName::LoginNotFound);

    scene.log_in(1).await;
    assert!(scene.may_use(1, 5).await);
}

#[tokio::test]
async fn a_share_goes_when_it_expires_or_its_space_is_banned_and_is_then_not_paid_for() {
    let scene = Scene::new().await;
    for number in [5, 6] {
        scene.rig.note(Change::Allow(space(number), true)).await;
        scene.delegate(number, space(1).as_str()).await.unwrap();
    }
    assert_eq!(scene.claim(1).await.len(), 2);
    let footprint = async |number| scene.parts.catalog.footprint(&space(number)).await.unwrap();
    let of_one = footprint(5).await;

    scene.parts.enforcing.rule(Order::Ban(space(6))).await.unwrap();
    assert_eq!(scene.claim(1).await.len(), 1);
    scene.rig.advance(60);
    assert!(scene.claim(1).await.is_empty());
    scene.delegate(5, space(1).as_str()).await.unwrap();
    assert_eq!([footprint(5).await, footprint(6).await], [of_one, 0]);
}

#[tokio::test]
async fn only_the_services_attestation_files_a_revocation_under_a_session() {
    let scene = Scene::new().await;
    scene.rig.note(Change::Allow(space(5), true)).await;
    let tokens = scene.log_in(1).await;
    let is_attestation = |token: &&Delegation| token.token().issuer().as_str() != ADA;
    let genuine = tokens.iter().find(is_attestation).unwrap();
    let mut draft = genuine.token().content().clone();
    draft.capabilities[0].resource = space(5).to_string();
    let forged = Delegation::new(draft.sign(&key(5)).unwrap(), Vec::new());

    for (revoker, target, filed) in [(5, &forged, 0), (1, genuine, 1)] {
        let asked = Capability::new("ucan/revoke", &space(revoker));
        let asked = asked.with("ucan", target.token().cid());
        scene.run(revoker, asked, std::slice::from_ref(target)).await.unwrap();
        let revocations = scene.parts.catalog.revocations(&[genuine.token().id()]).await.unwrap();
        assert_eq!(revocations.len(), filed);
    }
    assert!(scene.claim(1).await.is_empty());
}

#[tokio::test]
async fn a_session_whose_approval_a_restore_has_lost_is_refused() {
    let session = Scene::new().await.log_in(1).await;
    // The same key and name, with stores that never saw the approval.
    let restored = Scene::new().await;
    let refused = refusal(restored.provide(1, &session, 5).await);
    assert_eq!(refused.detail("reason"), Some(&"Revoked".into()));
}
