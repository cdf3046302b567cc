//! The examples at the end of each command's help.

use clap::Command;

/// Each is shown under the command that it runs.
const EXAMPLES: &str = "\
serve
serve --publish docs --listen 127.0.0.1:8080
serve --public-url https://waymark.example --announce https://cid.contact/ingest/announce
publish photos/
publish report.pdf --wrap --json
publish site/ --include .well-known --exclude drafts/ --layout unixfs-v1-2025 --dry-run
publish site.car --at https://bucket.example/site.car
import export/
import shard-0.car shard-1.car --root CID
import --from https://gateway.example CID
find CID
find ipfs://CID/2024/beach.jpg
status CID
status CID --wait --timeout 60
get CID --output photos
get CID --car
get CID --dataset --output survey
get https://gateway.example/ipfs/CID/2024/beach.jpg
ls
ls --by-time
ls --space photos --json
rm CID
rm CID --dataset
repack
repack --all
doctor --url https://waymark.example
doctor --all
check --data-dir /var/lib/waymark
backup /backups/monday --data-dir /var/lib/waymark
repair --data-dir /var/lib/waymark
repair --release-spared --data-dir /var/lib/waymark
restore /backups/monday --data-dir /var/lib/waymark
restore /backups/monday --store postgres://waymark@db.example/waymark --blobs s3://bucket/waymark
advertise --data-dir /var/lib/waymark
advertise CID --data-dir /var/lib/waymark
admin remove CID --data-dir /var/lib/waymark
admin permit CID --data-dir /var/lib/waymark
admin purge DID --data-dir /var/lib/waymark
admin spaces --data-dir /var/lib/waymark
admin quota DID --bytes 20GiB --slices unlimited --data-dir /var/lib/waymark
admin partial-dags DID --data-dir /var/lib/waymark
admin partial-dags DID --off --data-dir /var/lib/waymark
admin token --can waymark/content/remove --expires 7d --data-dir /var/lib/waymark
admin revoke CID --data-dir /var/lib/waymark
admin compact --data-dir /var/lib/waymark
admin withdraw CID --data-dir /var/lib/waymark
admin withdraw CID --indexer https://cid.contact --data-dir /var/lib/waymark
account requests --data-dir /var/lib/waymark
account approve ada@example.org DID --data-dir /var/lib/waymark
account ls --data-dir /var/lib/waymark
account revoke ada@example.org DID --data-dir /var/lib/waymark
account import storacha-cli.json --data-dir /var/lib/waymark
completions bash
index build shard-1.car shard-2.car --output index.car
index inspect index.car --slices
index verify index.car shard-1.car shard-2.car
entity create --component text=letter.txt --note scanned
entity create --type person --label Alice --parent PI
entity update PI --component image=CID --child PI
entity show PI --ver 1
entity log PI
entity ls
entity rm PI
entity export exported/
entity import exported/
manifest check manifest.json --strict
manifest check https://example.org/manifest.json --fetch
manifest resolve manifest.json css/site.css
manifest resolve archives.yaml https://example.org/ --at 2019
manifest verify packed/manifest.json
manifest verify piece.car
manifest unpack packed/manifest.json --output survey
manifest publish packed/manifest.json
manifest create paths site/ --index home.html
manifest create dataset survey/ --output packed --metadata metadata.json
manifest create dataset survey/ --metadata metadata.json --piece-size 4GiB --layout later
manifest ls
space create photos
space ls
space use photos
space delegate DID --can space/index/add --expires 30d --output proof.ucan
space add proof.ucan --name shared
space revoke proof.ucan
space token --expires 12h
space tokens
space usage
space allow DID --data-dir /var/lib/waymark
space disallow DID --data-dir /var/lib/waymark";

/// Gives examples to `command`'s subcommands, and to theirs. `path` is the words that lead to them.
pub(crate) fn attach(command: Command, path: &str) -> Command {
    command.mut_subcommands(|subcommand| {
        let path = format!("{path}{} ", subcommand.get_name());
        let own = EXAMPLES.lines().filter(|line| format!("{line} ").starts_with(&path));
        let lines: String = own.take(4).map(|line| format!("\n  waymark {line}")).collect();
        attach(subcommand, &path).after_help(format!("Examples:{lines}"))
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_command_has_an_example() {
        let mut unvisited = Vec::from_iter(crate::command().get_subcommands().cloned());
        while let Some(command) = unvisited.pop() {
            assert!(command.get_after_help().unwrap().to_string().contains("waymark"), "{command}");
            unvisited.extend(command.get_subcommands().cloned());
        }
    }

    #[test]
    fn every_example_parses() {
        for line in EXAMPLES.lines() {
            let line = line
                .replace("CID", "bafkqaaa")
                .replace("PI", &"0".repeat(26))
                .replace("DID", "did:key:z6MkhaXgBZDvotDkL5257faiztiGiC2QtKLGpbnnEGta2doK");
            if let Err(error) = crate::command()
                .try_get_matches_from(["waymark"].into_iter().chain(line.split(' ')))
            {
                panic!("{line}: {error}");
            }
        }
    }
}
