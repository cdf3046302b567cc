//! Filecoin datasets, from a folder to pieces and back.

mod packing;
mod published;
mod unpacking;

use std::{
    collections::BTreeMap,
    fs,
    path::{Path, PathBuf},
    process::Output,
};

use serde_json::Value;
use tempfile::TempDir;

use crate::harness::waymark;

const ABOUT: [&str; 6] =
    ["--description", "Tests", "--license", "cc-by-4.0", "--project-url", "https://a.invalid"];
/// What the later layout also requires.
const MORE: [&str; 4] = ["--dataset-version", "1", "--open-with", "cat"];

type Files = BTreeMap<String, Vec<u8>>;

/// A folder in which to run commands that need no service.
struct Desk(TempDir);

impl Desk {
    /// Its folder `set` has `files`.
    fn with(files: &Files) -> Self {
        let desk = Self(TempDir::new().unwrap());
        write(&desk.path("set"), files);
        desk
    }

    fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    fn run(&self, arguments: &[&str]) -> Output {
        waymark(self.0.path()).args(arguments).output().unwrap()
    }

    #[track_caller]
    fn json(&self, arguments: &[&str]) -> Value {
        let output = self.run(&[arguments, &["--json"]].concat());
        assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
        serde_json::from_slice(&output.stdout).unwrap()
    }

    /// Changes the super-manifest in `packed`.
    fn edit(&self, change: impl FnOnce(&mut Value)) {
        let path = self.path("packed/manifest.json");
        let mut manifest = serde_json::from_slice(&fs::read(&path).unwrap()).unwrap();
        change(&mut manifest);
        fs::write(path, manifest.to_string()).unwrap();
    }
}

/// The command that packs `set` into `packed`.
fn create<'a>(piece_size: &'a str, more: &[&'a str]) -> Vec<&'a str> {
    let start =
        ["manifest", "create", "dataset", "set", "-o", "packed", "--piece-size", piece_size];
    [&start[..], &ABOUT, more].concat()
}

/// A file of each size, with bytes that repeat nowhere.
fn random(sizes: impl IntoIterator<Item = (impl ToString, usize)>) -> Files {
    let mut source = fastrand::Rng::with_seed(20);
    let mut files = Files::new();
    for (path, size) in sizes {
        let mut bytes = vec![0; size];
        source.fill(&mut bytes);
        files.insert(path.to_string(), bytes);
    }
    files
}

/// Three pieces of 16 KiB, with a file that has a part in each.
fn split_set() -> Files {
    random([("a.txt", 100), ("d/café.bin", 35_000), ("d/e/empty", 0), ("z", 3000)])
}

fn write(folder: &Path, files: &Files) {
    for (name, bytes) in files {
        let path = folder.join(name);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, bytes).unwrap();
    }
}

fn read(folder: &Path) -> Files {
    let mut files = Files::new();
    let mut unread = vec![folder.to_owned()];
    while let Some(path) = unread.pop() {
        if path.is_dir() {
            unread.extend(path.read_dir().unwrap().map(|entry| entry.unwrap().path()));
        } else {
            let name = path.strip_prefix(folder).unwrap().to_str().unwrap();
            files.insert(name.to_owned(), fs::read(&path).unwrap());
        }
    }
    files
}

fn text(value: &Value) -> &str {
    value.as_str().unwrap()
}
