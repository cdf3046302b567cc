//! `ucan/revoke`.

use ipld_core::ipld;
use waymark_block::Cid;
use waymark_ucan::Authorized;

use super::Outcome;
use crate::{
    Failure,
    admission::Gate,
    arguments::{Argument, aliased, invalid},
    clock::Clock,
    writing::Writing,
};

pub(super) async fn revoke(
    gate: &Gate,
    writing: &Writing,
    clock: &Clock,
    call: &Authorized,
) -> Result<Outcome, Failure> {
    // ucanto and the 1.0 specification name the arguments differently, and either will do.
    let target = aliased(call, "ucan", "revoke")?.ok_or_else(|| invalid("ucan", Cid::EXPECTED))?;
    let path = aliased(call, "proof", "path")?.unwrap_or_default();
    let value = ipld!({"time": clock.now() * 1000});
    Ok(match gate.revocation(call, target, path).await? {
        Some(revocation) => {
            Outcome::Committed(writing.revoke(call, value.into(), revocation).await?)
        }
        None => Outcome::Read(value),
    })
}

#[cfg(test)]
mod tests {
    use waymark_block::Block;
    use waymark_store::Change;
    use waymark_ucan::{Capability, Dialect, Task, v09};

    use super::*;
    use crate::{
        Admission, RefusalName, dispatch,
        parts::Parts,
        testing::{Rig, invocation, key, refusal, space},
    };

    struct Scene {
        rig: Rig,
        parts: Parts,
    }

    impl Scene {
        /// A closed service that admits space 1.
        async fn new() -> Self {
            let rig = Rig::new(|config| {
                config.admission = Admission::Allowed;
                config.limits.quota.bytes = Some(1 << 20);
            })
            .await;
            rig.note(Change::Allow(space(1), true)).await;
            let parts = Parts::open(&rig.basis).await.unwrap();
            Self { rig, parts }
        }

        /// A delegation of everything on `subject`, for a minute.
        fn grant(&self, subject: u8, issuer: u8, audience: u8, proofs: &[&Block]) -> Block {
            let grant = Task {
                audience: space(audience),
                expires: Some(self.rig.now() + 60),
                proofs: proofs.iter().map(|proof| *proof.cid()).collect(),
                ..self.rig.task(Capability::new("*", &space(subject)))
            };
            Dialect::V09.sign(grant, &key(issuer)).unwrap().block
        }

        /// Revokes the last of `chain`. Returns whether the catalog then has a revocation of it.
        async fn revoke(&self, revoker: u8, chain: &[&Block]) -> Result<bool, Failure> {
            let target = chain[chain.len() - 1];
            let asked = Capability::new("ucan/revoke", &space(revoker)).with("ucan", *target.cid());
            let call = invocation(self.rig.task(asked), &key(revoker), chain);
            dispatch::run(&self.parts, &call).await?;
            let id = v09::Token::decode(target).unwrap().id();
            Ok(!self.parts.catalog.revocations(&[id]).await?.is_empty())
        }

        async fn footprint(&self) -> u64 {
            self.parts.catalog.footprint(&space(1)).await.unwrap()
        }
    }

    #[tokio::test]
    async fn a_revocation_is_kept_only_for_a_chain_in_force_and_its_space_pays_once() {
        let scene = Scene::new().await;
        let root = scene.grant(1, 1, 2, &[]);
        let onward = scene.grant(1, 2, 3, &[&root]);
        for revoker in [2, 2, 3] {
            assert!(scene.revoke(revoker, &[&root, &onward]).await.unwrap());
            assert_eq!(scene.footprint().await, 1024);
        }

        scene.rig.advance(60);
        assert!(!scene.revoke(1, &[&root]).await.unwrap());
        assert!(!scene.revoke(2, &[&root, &scene.grant(1, 2, 3, &[&root])]).await.unwrap());
        assert_eq!(scene.footprint().await, 1024);
    }

    #[tokio::test]
    async fn a_space_must_have_been_admitted_but_need_not_be_now() {
        let scene = Scene::new().await;
        let refused = refusal(scene.revoke(8, &[&scene.grant(8, 8, 9, &[])]).await);
        assert_eq!(refused.kind(), RefusalName::SpaceNotAdmitted);
        // A link that an admitted space signed does not make a stranger's chain that space's.
        let bait = scene.grant(1, 1, 8, &[]);
        let own = scene.grant(8, 8, 9, &[&bait]);
        assert_eq!(refusal(scene.revoke(8, &[&bait, &own]).await).kind(), refused.kind());

        scene.rig.hold(&space(1), "hello").await;
        scene.rig.note(Change::Allow(space(1), false)).await;
        assert!(scene.revoke(1, &[&bait]).await.unwrap());
    }

    #[tokio::test]
    async fn a_delegate_who_fills_the_space_can_still_be_revoked() {
        let scene = Scene::new().await;
        let root = scene.grant(1, 1, 2, &[]);
        // One short of the allowance, and of the reserve of a delegate.
        let charges = (0..1024 + 127).map(|_| Change::ChargeRevocation(space(1)));
        scene.parts.catalog.note(charges.collect()).await.unwrap();

        assert!(scene.revoke(2, &[&root, &scene.grant(1, 2, 3, &[&root])]).await.unwrap());
        let refused = refusal(scene.revoke(2, &[&root, &scene.grant(1, 2, 3, &[&root])]).await);
        assert_eq!(refused.kind(), RefusalName::QuotaExceeded);
        assert!(scene.revoke(1, &[&root]).await.unwrap());
    }
}
