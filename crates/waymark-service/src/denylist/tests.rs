use std::fs;

use waymark_block::{Digest, Link, codec};

use super::{Denylists, list::List, parse::parse};

fn link(name: &str) -> Link {
    Link::new(codec::DAG_PB, Digest::sha256(name.as_bytes()))
}

#[track_caller]
fn list(text: &str) -> List {
    let parsed = parse(text.as_bytes()).unwrap();
    assert_eq!(parsed.faults, [""; 0]);
    parsed.list
}

fn denies(list: &List, root: &Link, path: &str) -> bool {
    list.denies(&root.digest, Some(root.codec), path).unwrap_or(false)
}

#[test]
fn every_spelling_of_a_cid_denies_its_multihash() {
    let root = link("a");
    let base58 = root.digest.to_string()[1..].to_owned();
    let raw = Link::new(codec::RAW, root.digest.clone());
    for line in [
        format!("/ipfs/{root}"),
        format!("/ipfs/{root}/"),
        format!("/ipfs/{root}/*"),
        format!("/ipfs/{base58}"),
        format!("/ipfs/{raw} reason:court gateway_status=451 # a remark"),
        format!("\t{root}\u{a0}"),
        format!("/ipfs/{root} reason: a court order"),
        format!("ipfs://{root}"),
        format!("https://{root}.ipfs.gateway.example/?filename=a"),
    ] {
        let list = list(&line);
        assert!(denies(&list, &root, ""), "{line}");
        assert!(!denies(&list, &link("b"), ""), "{line}");
    }
}

#[test]
fn the_last_rule_that_matches_a_path_decides() {
    let root = link("a");
    let list = list(&format!(
        "!/ipfs/{root}/one\n/ipfs/{root}/one/\n/ipfs/{root}/pic/*\n!/ipfs/{root}/pic/free*\n\
         /ipfs/{root}/a%20b%2A\n/ipns/name.example"
    ));
    for path in ["one", "pic", "pic/1", "picture", "a b*"] {
        assert!(denies(&list, &root, path), "{path}");
    }
    for path in ["", "one/more", "pi", "pic/free", "pic/free/1", "a bc"] {
        assert!(!denies(&list, &root, path), "{path}");
    }
}

/// The hashes are examples from IPIP-383.
#[test]
fn hashed_rules_match_the_published_examples() {
    let list = list(
        "//QmX9dhRcQcKUw3Ws8485T5a9dtjrSCQaUAHnG4iK9i4ceM\n\
         //gW813G35CnLsy7gRYYHuf63hrz71U1xoLFDVeV7actx6oX\n\
         //d9d295bde21f422d471a90f2a37ec53049fdf3e5fa3ee2e8f20e10003da429e7\n\
         //3F8B9FEBD851873B3774B937CCE126910699CEAC56E72E64B866F8E258D09572",
    );
    let sha256 = "bafybeidjwik6im54nrpfg7osdvmx7zojl5oaxqel5cmsz46iuelwf5acja".parse().unwrap();
    let blake3 = "bafyb4ieqht3b2rssdmc7sjv2cy2gfdilxkfh7623nvndziyqnawkmo266a".parse().unwrap();
    let legacy: Link =
        "bafybeiefwqslmf6zyyrxodaxx4vwqircuxpza5ri45ws3y5a62ypxti42e".parse().unwrap();
    let verdicts = |root: &Link| ["", "path", "path2"].map(|path| denies(&list, root, path));

    assert_eq!(verdicts(&sha256), [true, false, false]);
    assert_eq!(verdicts(&blake3), [false, true, false]);
    assert_eq!(verdicts(&legacy), [true, true, false]);
    assert_eq!(list.denies(&legacy.digest, None, ""), Some(true));
}

#[test]
fn a_list_is_read_however_it_was_saved() {
    let root = link("a");
    let text = format!(
        "---\nversion: 1\nname: \"é\"\nhints:\n  version: 7\n---\n# é\n\n/ipfs/{root}\n---\n"
    );
    let utf16: Vec<u8> =
        format!("\u{feff}{text}").encode_utf16().flat_map(u16::to_le_bytes).collect();
    let latin1: Vec<u8> = text.chars().map(|c| c as u8).collect();
    let others = [text.replace('\n', "\r\n"), text.replace('\n', "\r"), format!("\u{feff}{text}")];
    for bytes in others.map(String::into_bytes).into_iter().chain([utf16, latin1]) {
        let parsed = parse(&bytes).unwrap();
        assert_eq!(parsed.faults, [""; 0]);
        assert!(denies(&parsed.list, &root, ""));
    }
}

#[test]
fn a_bad_line_is_named_and_costs_only_itself() {
    let root = link("a");
    for (line, reason) in [
        ("/ipfs/bafy".to_owned(), "not a CID"),
        ("//abc".to_owned(), "64 hexadecimal digits"),
        ("//13hC12xCn".to_owned(), "cannot be checked"),
        (format!("/ipfs/{root}/my file"), "%20"),
        (format!("/ipfs/{root}/a /ipfs/{root}/b"), "one rule to a line"),
        ("!".to_owned(), "expected /ipfs/CID"),
    ] {
        let parsed = parse(format!("# list\n{line}\n/ipfs/{root}").as_bytes()).unwrap();
        let [fault] = &parsed.faults[..] else { panic!("{line}: {:?}", parsed.faults) };
        assert!(fault.starts_with("line 2 is") && fault.contains(reason), "{fault}");
        assert!(denies(&parsed.list, &root, ""));
    }
}

#[test]
fn what_is_no_denylist_is_refused_whole() {
    let refusal = |text: &str| parse(text.as_bytes()).err().unwrap();
    assert!(refusal("version: 2\n---\n").contains("its version is \"2\""));
    assert!(refusal("<html>\n404").contains("it has no rule, and line 1"));
    assert_eq!(list("# nothing yet\n").len(), 0);
}

#[tokio::test]
async fn a_later_file_overrules_and_one_that_fails_keeps_its_rules() {
    let folder = tempfile::tempdir().unwrap();
    let paths = ["public.deny", "own.deny"].map(|name| folder.path().join(name));
    let [a, b] = ["a", "b"].map(link);
    fs::write(&paths[0], format!("/ipfs/{a}\n/ipfs/{b}")).unwrap();
    assert!(
        Denylists::open(&paths).await.is_err_and(|fault| fault.to_string().contains("own.deny"))
    );
    fs::write(&paths[1], format!("!/ipfs/{b}")).unwrap();
    let lists = Denylists::open(&paths).await.unwrap();
    let verdicts = || [&a, &b].map(|root| lists.deny(&root.digest, None, ""));
    assert_eq!(verdicts(), [true, false]);

    fs::remove_file(&paths[0]).unwrap();
    fs::write(&paths[1], "").unwrap();
    assert!(lists.reload().await.is_err());
    assert_eq!(verdicts(), [true, true]);
}
