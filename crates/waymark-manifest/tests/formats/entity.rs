use serde_json::{Value, json};
use waymark_block::Block;
use waymark_manifest::{
    Kind,
    entity::{Append, Create, Edit, Invalid, Manifest, Pi, Properties, Relink, Version},
};

use crate::check;

const PI: &str = "01K75HQQXNTDG7BBP7PS9AWYAN";
const OTHER: &str = "01K75HQQZKGZY0ZGEHFWJVY4H5";
const TIME: &str = "2025-10-09T22:33:45Z";

fn plain() -> Value {
    let link = json!({"/": "bafkqaaa"});
    json!({"schema": "arke/manifest@v1", "pi": PI, "ver": 2, "ts": TIME, "prev": link, "components": {"a.md": link}})
}

fn eidos() -> Value {
    json!({
        "schema": "arke/eidos@v1",
        "id": PI,
        "type": "person",
        "created_at": TIME,
        "ver": 1,
        "ts": TIME,
        "prev": null,
        "components": {},
    })
}

fn with(mut object: Value, field: &str, value: Value) -> Value {
    object[field] = value;
    object
}

fn read(value: Value) -> Result<Manifest, Invalid> {
    Manifest::from_value(serde_json::from_value(value).unwrap())
}

fn create(body: Value) -> Result<Create, Invalid> {
    Create::from_request(body.to_string().as_bytes())
}

fn first(body: Value) -> Version {
    Version::first(PI.parse().unwrap(), create(body).unwrap().edit, 0).unwrap()
}

fn edit(body: Value) -> Edit {
    let body = with(body, "expect_tip", json!("any")).to_string();
    Append::from_version_request(body.as_bytes()).unwrap().edit
}

#[test]
fn each_finding_names_its_path_and_quotes_its_value() {
    let link = json!({"/": "bafkqaaa"});
    let old_cid = "QmUNLLsPACCz1vLxQVkXqqLX5R1X345qqfHbsf67hvA3Nn";
    let of_plain = [
        ("schema", json!("arke/manifest@v2"), "schema", "\"arke/manifest@v2\""),
        ("pi", json!("x"), "pi", "\"x\""),
        ("ver", json!(0), "ver", "is 0,"),
        ("ver", json!(2.5), "ver", "is 2.5,"),
        ("ver", json!(1), "prev", "bafkqaaa"),
        ("prev", json!(null), "prev", "is null,"),
        ("prev", json!("bafkqaaa"), "prev", "\"bafkqaaa\""),
        ("ts", json!("2025-10-09T22:33:45"), "ts", "\"2025-10-09T22:33:45\""),
        ("ts", json!("2025-02-30T00:00:00Z"), "ts", "2025-02-30"),
        ("components", json!({}), "components", "is {},"),
        ("components", json!([1]), "components", "is [1],"),
        ("components", json!({"": link}), "components.", "label \"\","),
        ("components", json!({".": link}), "components..", "label \".\","),
        ("components", json!({"..": link}), "components...", "label \"..\","),
        ("components", json!({"../a": link}), "components.../a", "label \"../a\","),
        ("components", json!({"a\\b": link}), "components.a\\b", "label \"a\\\\b\","),
        ("components", json!({"a": {"/": old_cid}}), "components.a", old_cid),
        ("children_pi", json!([OTHER, OTHER]), "children_pi.1", OTHER),
        ("children_pi", json!([OTHER, PI.to_lowercase()]), "children_pi.1", PI),
        ("note", json!(null), "note", "is null,"),
        ("note", json!("é".repeat(40_000)), "note", "éé…, but must be at most 64 KiB"),
    ];
    let of_eidos = [
        ("schema", json!("arke/eidos-merged@v1"), "schema", "merged@v1\", but merging"),
        ("id", json!("nobody"), "id", "\"nobody\""),
        ("type", json!(""), "type", "is \"\","),
        ("created_at", json!("today"), "created_at", "\"today\""),
        ("label", json!(7), "label", "is 7,"),
        ("description", json!(true), "description", "is true,"),
        ("parent_pi", json!(PI), "parent_pi", PI),
        ("source_pi", json!("a\nb"), "source_pi", "\"a\\nb\""),
        ("properties", json!([1]), "properties", "is [1],"),
        ("merged_entities", json!(["x"]), "merged_entities.0", "\"x\""),
    ];
    for (valid, cases) in [(plain(), &of_plain[..]), (eidos(), &of_eidos)] {
        assert_eq!(check(valid.to_string()).findings, []);
        for (field, value, path, quoted) in cases {
            let report = check(with(valid.clone(), field, value.clone()).to_string());
            assert_eq!(report.kind, Some(Kind::Entity));
            let [finding] = &report.findings[..] else { panic!("{path}: {:?}", report.findings) };
            assert_eq!(finding.path, *path);
            assert!(finding.message.contains(quoted), "{finding}");
        }
    }
    assert_eq!(read(json!({})).unwrap_err().0.len(), 6);
}

#[test]
fn a_tombstone_in_cbor_is_told_for_what_it_is() {
    let tombstone = Block::dag_cbor(&json!({"schema": "arke/eidos-deleted@v1", "id": PI})).unwrap();
    let report = check(tombstone.bytes());
    assert!(report.findings[0].message.contains("soft deletion are left out"), "{report:?}");
}

#[test]
fn the_first_schema_may_have_anything_under_the_later_names() {
    let mut value = plain();
    for name in ["id", "type", "label", "parent_pi", "properties"] {
        value[name] = json!(7);
    }
    assert_eq!(read(value), read(plain()));
    let linked = read(with(plain(), "parent_pi", json!(OTHER))).unwrap();
    assert_eq!(linked.parent_pi.unwrap().as_str(), OTHER);
}

#[test]
fn only_a_later_field_brings_in_the_later_schema() {
    let body = json!({"components": {"description.md": "bafkqaaa"}, "children_pi": [OTHER]});
    let old = first(body.clone());
    assert_eq!(old.manifest().schema(), "arke/manifest@v1");
    for (field, nothing) in [
        ("id", json!(PI)),
        ("label", json!("")),
        ("type", json!(null)),
        ("parent_pi", json!(null)),
        ("properties", json!({})),
        ("colour", json!("red")),
    ] {
        assert_eq!(first(with(body.clone(), field, nothing)).cid(), old.cid(), "{field}");
    }
    for (field, value) in [
        ("type", json!("PI")),
        ("label", json!("A")),
        ("description", json!("B")),
        ("parent_pi", json!(Pi::root())),
        ("source_pi", json!(OTHER)),
        ("properties", json!({"a": [null, -1, 0.30000000000000004, u64::MAX, {"/": "x"}, "é"]})),
    ] {
        let new = first(with(body.clone(), field, value.clone()));
        assert_eq!(new.manifest().schema(), "arke/eidos@v1");
        let kept = new.next(Edit::default(), 5).unwrap().manifest().later_fields();
        assert_eq!(kept[field], value);
        assert_eq!(kept["created_at"], "1970-01-01T00:00:00.000Z");
    }
}

#[test]
fn properties_are_bounded() {
    let nested = |depth: usize| format!("{}1{}", "{\"a\":".repeat(depth), "}".repeat(depth));
    assert!(nested(64).parse::<Properties>().is_ok());
    let long = json!({"a": vec![0; 50_000]}).to_string();
    for (json, rule) in [(nested(65), "64 deep"), (long, "50,000"), ("{".into(), "JSON object")] {
        assert!(json.parse::<Properties>().unwrap_err().to_string().contains(rule), "{rule}");
    }
}

#[test]
fn a_request_names_what_it_ignores_and_takes_children_under_each_name() {
    for name in ["children_pi", "children_pi_add", "children"] {
        let body = json!({"components": {}, "type": "PI", "z": 1, "colour": null});
        let request = create(with(body, name, json!([OTHER]))).unwrap();
        assert_eq!(request.ignored, ["colour", "z"]);
        assert_eq!(request.edit.children_add, [OTHER.parse().unwrap()]);
    }
    let differing = create(json!({"pi": PI, "id": OTHER, "components": {"a": "bafkqaaa"}}));
    assert_eq!(differing.unwrap_err().0[0].path, "id");
}

#[test]
fn an_edit_that_repeats_the_tip_changes_nothing() {
    let said =
        json!({"components": {"a": "bafkqaaa"}, "label": "A", "properties": {"b": 1}, "note": "n"});
    let tip = first(with(said.clone(), "children_pi", json!([OTHER])));
    for same in [
        json!({}),
        said,
        json!({"children_pi_add": [OTHER], "children_pi_remove": [Pi::root()], "description": ""}),
    ] {
        assert!(tip.is_unchanged_by(&edit(same.clone())), "{same}");
    }
    for other in [
        json!({"note": "m"}),
        json!({"label": ""}),
        json!({"type": "place"}),
        json!({"properties": {}}),
        json!({"components": {"b": "bafkqaaa"}}),
        json!({"children_pi_remove": [OTHER]}),
    ] {
        assert!(!tip.is_unchanged_by(&edit(other.clone())), "{other}");
    }
}

#[test]
fn the_argument_relink_has_one_spelling() {
    let relink = Relink::of_next(&edit(json!({"children_pi_add": [OTHER]})));
    assert_eq!(Relink::from_argument(&relink.to_argument()), Some(relink));
    let whole = json!({"parent": false, "upgrade": false, "children": []});
    for (field, value) in [
        ("parent", json!(null)),
        ("children", json!([OTHER.to_lowercase()])),
        ("children", json!(vec![OTHER; 201])),
    ] {
        let argument = serde_json::from_value(with(whole.clone(), field, value)).unwrap();
        assert_eq!(Relink::from_argument(&argument), None);
    }
}
