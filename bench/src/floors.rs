//! What the machine can do at best, and single steps beside the Go libraries for them.

use std::{
    hint::black_box,
    process::Command,
    thread,
    time::{Duration, Instant},
};

use anyhow::{Context, Result};
use ed25519_dalek::{Signer as _, SigningKey};
use waymark_block::Digest;
use waymark_ipni::{ContextId, EntryChunk, Publisher};
use waymark_ucan::{
    Authority, Capability, Dialect, Did, Limits, Revocations, Signer, Task, v09::Draft,
};

use crate::{
    content::random,
    processes::{built, output},
    report::{self, Target, cores, ms, percentile},
};

/// One signature checked and two made, each second.
pub(crate) fn signatures() -> f64 {
    let key = SigningKey::from_bytes(&[1; 32]);
    let message = [2; 400];
    let signature = key.sign(&message);
    rate_on_all_cores(10_000, || {
        let holds = key.verifying_key().verify_strict(black_box(&message), &signature).is_ok();
        black_box((holds, key.sign(black_box(&message)), key.sign(black_box(&message))));
    })
}

/// MiB of SHA-256 each second, of bytes that are already in the processor's cache.
pub(crate) fn hashing() -> Result<f64> {
    let block = random(1 << 20)?;
    Ok(rate_on_all_cores(1024, || _ = black_box(Digest::sha256(black_box(&block)))))
}

fn rate_on_all_cores(rounds: usize, work: impl Fn() + Sync) -> f64 {
    let started = Instant::now();
    thread::scope(|scope| {
        (0..cores()).for_each(|_| _ = scope.spawn(|| (0..rounds).for_each(|_| work())))
    });
    (rounds * cores()) as f64 / started.elapsed().as_secs_f64()
}

pub(crate) fn against_go() -> Result<()> {
    let service = Signer::generate()?;
    let limits = Limits::default();
    let message = plain_add(service.did())?;
    let validate = median_time(1001, || {
        // A new authority remembers no proof, and go-ucanto never does.
        let authority = Authority::new(service.did(), service.public_key(), limits);
        let invocation = Dialect::V09.decode_request(&message, &limits)?.invocations.remove(0)?;
        authority.authorize(&invocation, 0, &Revocations::default())?;
        Ok(())
    })?;

    let publisher = Publisher::new([1; 32], &"http://127.0.0.1:1".parse()?)?;
    let digests: Vec<Digest> =
        (0..100_000_u32).map(|number| Digest::sha256(&number.to_be_bytes())).collect();
    let advertise = median_time(11, || {
        let mut next = None;
        for entries in digests.chunks(EntryChunk::capacity(digests.len())) {
            next = Some(*EntryChunk { entries: entries.to_vec(), next }.encode()?.cid());
        }
        publisher.advertise(None, ContextId::new(b"context")?, next.context("no chunk")?)?;
        Ok(())
    })?;

    let file = tempfile::NamedTempFile::new()?;
    std::fs::write(&file, &message)?;
    let go: serde_json::Value =
        serde_json::from_str(&output(Command::new(built("steps")?).arg(file.path()))?)?;
    let theirs = |step: &str| go[step].as_f64().context("the Go steps gave no time");
    let faster = Target::AtMost(1.0);
    report::ratio(
        "Decoding and validating one add",
        ms(validate),
        ("go-ucanto", theirs("validate")?),
        faster,
    );
    report::ratio(
        "Encoding and signing an advertisement of 100,000",
        ms(advertise),
        ("go-libipni", theirs("advertise")?),
        faster,
    );
    Ok(())
}

/// With expiries and no nonce, since this version of go-ucanto can check no other signature.
fn plain_add(service: &Did) -> Result<Vec<u8>> {
    let space = Signer::generate()?;
    let agent = Signer::generate()?;
    let expires = Some(4_000_000_000);
    let proof = Draft { expires, ..Draft::new(agent.did(), Capability::new("*", space.did())) }
        .sign(&space)?;
    let add = Capability::new("space/index/add", space.did()).with("index", proof.cid());
    let task = Dialect::V09
        .sign(Task { expires, proofs: vec![proof.cid()], ..Task::new(service, add) }, &agent)?;
    Ok(Dialect::V09.encode_request(&[task], [proof.block()])?)
}

fn median_time(rounds: usize, work: impl Fn() -> Result<()>) -> Result<Duration> {
    let time = |_| {
        let started = Instant::now();
        work().map(|()| started.elapsed())
    };
    Ok(percentile((0..rounds).map(time).collect::<Result<_>>()?, 50))
}
