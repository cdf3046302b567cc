use std::collections::BTreeMap;

use url::Url;
use waymark_manifest::{
    Manifest, Options, Report,
    archives::{Archives, Files, Timestamp},
};

use crate::{check, faults};

fn archive(id: &str, rest: &str) -> String {
    format!(
        "version: '1.0'\nwebarchives:\n  {id}: {{name: N, about: 'https://a.example/', {rest}}}\n"
    )
}

fn archives(report: Report) -> Archives {
    let Some(Manifest::Archives(archives)) = report.manifest else { panic!("{report:?}") };
    archives
}

struct Memory(BTreeMap<&'static str, String>);

impl Files for Memory {
    fn list(&self, path: &str) -> Option<Vec<String>> {
        let inside = self.0.keys().filter_map(|key| {
            if path.is_empty() { Some(*key) } else { key.strip_prefix(path)?.strip_prefix('/') }
        });
        let mut names: Vec<String> =
            inside.map(|rest| rest.split('/').next().unwrap().to_owned()).collect();
        names.dedup();
        Some(names).filter(|names| !names.is_empty())
    }

    fn read(&self, path: &str, _: u64) -> Result<Vec<u8>, String> {
        self.0.get(path).map(|text| text.clone().into_bytes()).ok_or("absent".to_owned())
    }

    fn fetch(&self, url: &Url, max_bytes: u64) -> Option<Result<Vec<u8>, String>> {
        Some(self.read(url.as_str(), max_bytes))
    }
}

#[test]
fn an_index_follows_files_folders_globs_and_urls() {
    let index = |entries: &str| format!("version: 1.0\nwebarchive_index: [{entries}]");
    let files = Memory(BTreeMap::from([
        ("d/a.yaml", archive("a", "")),
        ("d/notes.txt", "notes".to_owned()),
        ("d/sub/b.yml", archive("b", "")),
        ("d/sub/back", index("../../index.yaml")),
        ("d/sub/twin", archive("a", "")),
        ("https://w.example/index", index("d/a.yaml")),
        ("https://w.example/d/a.yaml", archive("far", "")),
    ]));
    for (entries, ids, finding) in [
        ("./d/a.yaml, d/", "a", ""),
        ("'d/*/*.yml'", "b", ""),
        ("'d/**/*.y*ml'", "a b", ""),
        ("'https://w.example/index'", "far", ""),
        (
            "'d/*.json'",
            "",
            r#"top/index.yaml:2:20: warning: webarchive_index[0]: "d/*.json" matches no file"#,
        ),
        ("absent", "", r#""absent" cannot be read"#),
        ("'file:///etc/hosts'", "", "http or https"),
        (
            "d/sub/back",
            "",
            concat!(
                r#"top/d/sub/back:2:20: error: webarchive_index[0]: "../../index.yaml" makes a cycle: "#,
                r#""index.yaml" → "d/sub/back" → "index.yaml""#,
            ),
        ),
        (
            "d, d/sub/twin",
            "a",
            r#"top/d/sub/twin:3:3: error: webarchives.a: "a" is a duplicate id: "top/d/a.yaml" has it too"#,
        ),
    ] {
        let report = waymark_manifest::check(
            "top/index.yaml",
            index(entries).as_bytes(),
            &files,
            Options::default(),
        );
        let found: String = report.findings.iter().map(ToString::to_string).collect();
        assert!(
            found.contains(finding) && found.is_empty() == finding.is_empty(),
            "{entries}: {found}"
        );
        assert_eq!(
            report.to_json()["summary"]["ids"],
            serde_json::json!(ids.split_whitespace().collect::<Vec<_>>())
        );
    }
}

#[test]
fn each_departure_is_found() {
    for (rest, expected) in [
        (
            "apis: {cdx: {query: 'https://a.example/{collection}'}}",
            "Error webarchives.a.apis.cdx.query",
        ),
        ("apis: {cdx: {query: 'https://a.example/{when}'}}", "Error webarchives.a.apis.cdx.query"),
        (
            "apis: {wayback: {calendar: 'javascript://x/'}}",
            "Error webarchives.a.apis.wayback.calendar",
        ),
        (
            "apis: {memento: {timegate: 'https://a.example/'}}",
            "Error webarchives.a.apis.memento.timemap",
        ),
        ("apis: {replay: {}}", "Error webarchives.a.apis.replay"),
        ("collections: 'a)|(b'", "Error webarchives.a.collections"),
        ("collections: [{id: x}]", "Error webarchives.a.collections[0].name"),
        ("name: Again", "Error webarchives.a.name"),
        ("api: {}", "Warning webarchives.a.api"),
        ("colour: red", "Warning webarchives.a.colour"),
    ] {
        assert_eq!(faults(&check(archive("a", rest))), [expected]);
    }
}

#[test]
fn a_url_stays_one_value_wherever_it_is_put() {
    let apis = "collections: '\\w+/\\w+', apis: {cdx: {query: 'https://a.example/cdx'}, wayback: \
        {replay: {raw: 'https://a.example/{collection}/{timestamp}id_/{url}', rewritten: \
        'https://a.example/r?u={url}&t={timestamp}'}}}";
    let (archives, url, time) = (
        archives(check(archive("a", apis))),
        "http://x.example/a b?c={collection}&d=é",
        "2019".parse().unwrap(),
    );
    let links = archives.lookup(&format!("{url}#top"), &time, Some("u/c")).unwrap().remove(0);
    assert_eq!(
        links.raw.unwrap(),
        "https://a.example/u/c/2019id_/http://x.example/a%20b?c=%7Bcollection%7D&d=%C3%A9"
    );
    assert_eq!(
        links.cdx.unwrap(),
        "https://a.example/cdx?url=http%3A//x.example/a%20b%3Fc%3D%7Bcollection%7D%26d%3D%C3%A9"
    );
    assert_eq!(archives.reverse(&links.replay.unwrap()).unwrap().url, url);
    assert!(archives.lookup(url, &time, Some("u/c/more")).unwrap().is_empty());
    assert!(archives.lookup("", &time, None).is_err());
}

#[test]
fn times_are_digits_or_iso() {
    let time = |text: &str| text.parse::<Timestamp>();
    assert_eq!(
        [time("2019-06-01T14:00:00+02:00"), time("2019-06-01")],
        [time("20190601120000"), time("20190601000000")]
    );
    assert!(time("201906").is_ok() && time("2019-06") == time("2019-06-01"));
    assert!(
        ["", "201", "201913", "201906011200001", "soon"].iter().all(|text| time(text).is_err())
    );
}

#[test]
fn a_replay_prefix_takes_the_time_and_the_url_as_is_customary() {
    let apis = "apis: {wayback: {replay: {raw: 'https://a.example/web', rewritten: 'https://a.example/web/'}}}";
    let archives = archives(check(archive("a", apis)));
    let links =
        archives.lookup("http://x.example/", &"2019".parse().unwrap(), None).unwrap().remove(0);
    assert_eq!(links.replay.unwrap(), "https://a.example/web/2019/http://x.example/");
    assert_eq!(links.raw.unwrap(), "https://a.example/web/2019id_/http://x.example/");
}

#[test]
fn aliases_count_in_a_report_s_weight_and_cannot_blow_up_an_answer() {
    let ids = (0..100).map(|n| format!("{{name: N, id: '{n}{}'}},", "%".repeat(2000)));
    let apis = "{cdx: {query: 'https://a.example/{collection}{collection}{url}'}, wayback: {calendar: \
        'https://a.example/{collection}{collection}{url}'}}";
    let first = archive("a", &format!("apis: {apis}, collections: [{}]", String::from_iter(ids)));
    let copies = String::from_iter((0..99).map(|n| format!("  a{n}: *a\n")));
    let report = check(first.replace("  a: ", "  a: &a ") + &copies);
    assert!(report.is_valid() && report.weight() > 100 * 100 * 2000);

    let archives = archives(report);
    let links = archives.lookup("x.example", &"2019".parse().unwrap(), None).unwrap();
    let bytes = serde_json::to_vec(&links).unwrap().len();
    assert!((15 << 20..17 << 20).contains(&bytes), "{bytes}");
}

#[test]
fn an_index_reads_a_broken_file_once_and_names_only_so_much() {
    let mut files = Memory(BTreeMap::from([("broken", "a: [".to_owned())]));
    files.0.extend((0..6000).map(|n| (&*format!("many/{n}.yaml").leak(), String::new())));
    let long = format!("'*/{}'", "a".repeat(3000));
    for (entries, finding) in [
        ("broken, broken, broken", "not YAML"),
        (&long, "2,048 bytes"),
        ("many", "limit of 5000"),
        ("'many/*'", "limit of 5000"),
    ] {
        let index = format!("version: 1.0\nwebarchive_index: [{entries}]");
        let found =
            waymark_manifest::check("index", index.as_bytes(), &files, Options::default()).findings;
        assert!(found.len() == 1 && found[0].message.contains(finding), "{finding}: {found:?}");
    }
}
