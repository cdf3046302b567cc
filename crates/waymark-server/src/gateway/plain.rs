//! What a path is when no form is asked for, for browsers and other clients that trust us.

use axum::http::header;
use waymark_dag::read::{self, DirectoryNode, Node};

use super::{Visit, file, pages, trustless, values};
use crate::reply::{Problem, Reply};

pub(super) const INDEX: &str = "index.html";

pub(super) async fn serve(visit: &Visit) -> Reply {
    if visit.is_past_node_limit().await? {
        return Ok(visit.finish(visit.etag(".raw"), trustless::whole_block(visit).await?));
    }
    let target = visit.target();
    let bytes = read::fetch(&visit.source, target).await?;
    match Node::decode::<Problem>(target, &bytes)? {
        Node::File(node) => {
            file::serve(visit, &node, visit.segments.last().map(String::as_str)).await
        }
        Node::Directory(folder) => serve_folder(visit, &folder).await,
        Node::Symlink(destination) => {
            let media_type = [(header::CONTENT_TYPE, "inode/symlink")];
            let answer = (media_type, visit.inline(&target.to_string()), destination);
            Ok(visit.finish(visit.etag(""), answer))
        }
        Node::Other => Ok(values::serve_as_it_is(visit, bytes)),
    }
}

async fn serve_folder(visit: &Visit, folder: &DirectoryNode) -> Reply {
    if !visit.uri.path().ends_with('/') && !visit.is_rewritten {
        return Ok(visit.mount.add_slash(&visit.source.service, &visit.uri));
    }
    if let Some(link) = read::child(&visit.source, folder, INDEX).await? {
        let path = format!("{}/{INDEX}", visit.segments.join("/"));
        visit.source.service.check_path(&visit.root, &path)?;
        let bytes = read::fetch(&visit.source, &link).await?;
        if let Node::File(index) = Node::decode::<Problem>(&link, &bytes)? {
            return file::serve(visit, &index, Some(INDEX)).await;
        }
    }
    pages::listing(visit, folder).await
}
