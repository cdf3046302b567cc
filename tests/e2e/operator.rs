//! The operator's keys, tokens, port and signals.

use std::{
    fs::{self, Permissions},
    os::unix::fs::PermissionsExt,
};

use crate::site::{Blobs, Catalog, Site};

const SPACE: &str = "did:key:z6MkhaXgBZDvotDkL5257faiztiGiC2QtKLGpbnnEGta2doK";

#[tokio::test(flavor = "multi_thread")]
async fn a_key_that_others_can_read_is_warned_of() {
    let site = Site::new(Catalog::Fjall, Blobs::Disk).await;
    let server = site.start(&[]);
    let allow = ["space", "allow", SPACE, "--data-dir", "data"];
    let list = ["ls", "--profile", "keys"];
    for (command, key, mode) in [
        (&allow[..], "data/service.key", 0o640),
        (&list, "keys/agent.key", 0o604),
        (&list, "keys/spaces/default/space.key", 0o644),
    ] {
        let cure = format!("chmod 600 {key}");
        let warns = || {
            let output = server.cli(command);
            assert!(output.status.success());
            String::from_utf8(output.stderr).unwrap().contains(&cure)
        };
        assert!(!warns(), "{key}");
        fs::set_permissions(server.path(key), Permissions::from_mode(mode)).unwrap();
        assert!(warns(), "{key}");
    }

    assert!(!site.log().contains("chmod"));
    let _server = site.restart(server, &[]);
    assert!(site.log().contains("chmod 600 data/service.key"));
}
