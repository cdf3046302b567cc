//! A root at its own host, where it may be a path manifest, or have a `_redirects` file.

use axum::{
    extract::Query,
    http::{HeaderMap, StatusCode, Uri, header},
    response::IntoResponse,
};
use percent_encoding::percent_decode_str;
use waymark_block::{Link, codec};
use waymark_dag::read::{self, FileReader, Node, ReadError};
use waymark_manifest::Manifest;
use waymark_service::{RefusalName, Service};

use super::{
    Form, Mount, Parameters, Source, Visit, check_form, path_manifest,
    plain::INDEX,
    redirects::{self, Outcome, Rules},
    segments_of,
};
use crate::reply::{Problem, Reply};

/// Bounds the reads for a `_redirects` file in very small parts.
const MAX_PARTS: usize = 1024;

pub(crate) async fn get(service: Service, root: Link, uri: Uri, mut headers: HeaderMap) -> Reply {
    let path = percent_decode_str(uri.path()).decode_utf8();
    let path =
        path.map_err(|_| Problem::bad_request(RefusalName::InvalidPath, "the path is not UTF-8"))?;
    let mut segments = segments_of(&path)?;
    service.check_path(&root, &segments.join("/"))?;
    let parameters = parameters_of(&uri);
    let asked = Form::asked(parameters.format.as_deref(), &headers)?;
    check_form(&service, asked, &segments)?;
    let source = Source::for_request(service.clone(), &headers);

    // Anyone can make an inline CID, so nothing under one may act as a site.
    let is_inline = root.digest.inline_content().is_some();
    // A page's scripts ask for JSON. Whoever asks for any other form wants the DAG as it is.
    let is_browsing = !is_inline && matches!(asked, None | Some(Form::Json | Form::Cbor));
    if is_browsing
        && may_be_manifest(&source, &root).await?
        && let Some(published) = source.manifest(&root).await?
        && let Some(Manifest::Paths(paths)) = &published.report.manifest
    {
        let visit = path_manifest::Visit {
            service: &service,
            root: &root,
            mount: Mount::Site,
            uri: &uri,
            headers: &headers,
        };
        return visit.serve_at_host(paths).await;
    }

    let mut rewritten = None;
    let (resolved, route) = match read::resolve_route(&source, root.clone(), &segments).await {
        Err(absent @ ReadError::NoSuchPath { .. }) if is_browsing => {
            let rules = read_rules(&source, &root).await?;
            match rules.apply(&segments, uri.query())?.ok_or(absent)? {
                Outcome::Redirect(status, location) => {
                    return Ok((status, [(header::LOCATION, location)]).into_response());
                }
                Outcome::Rewrite(status, path) => {
                    rewritten = Some(status);
                    segments = segments_of(&path)?;
                    service.check_path(&root, &segments.join("/"))?;
                    read::resolve_route(&source, root.clone(), &segments).await?
                }
            }
        }
        outcome => outcome?,
    };
    let error_status = rewritten.filter(StatusCode::is_client_error);
    if error_status.is_some() {
        // A 206 or a 304 would hide the error.
        headers.remove(header::RANGE);
        headers.remove(header::IF_NONE_MATCH);
    }
    let visit = Visit {
        source,
        root,
        segments,
        resolved,
        route,
        parameters,
        headers,
        uri,
        mount: Mount::Site,
        is_rewritten: rewritten.is_some(),
    };
    let mut response = visit.answer(asked).await?;
    if let Some(status) = error_status {
        *response.status_mut() = status;
    }
    Ok(response)
}

/// The query is the site's own too, so what the gateway cannot use is no error.
fn parameters_of(uri: &Uri) -> Parameters {
    let mut parameters: Parameters =
        Query::try_from_uri(uri).map(|query| query.0).unwrap_or_default();
    parameters.format.take_if(|format| Form::named(format).is_none());
    parameters
}

/// Whether `root` is a file, or a folder that is made to hold a manifest. Searching any other
/// folder would read the start of each of its files.
async fn may_be_manifest(source: &Source, root: &Link) -> Result<bool, Problem> {
    if root.codec != codec::DAG_PB {
        return Ok(root.codec == codec::RAW);
    }
    match Node::decode::<Problem>(root, &read::fetch(source, root).await?)? {
        Node::File(_) => Ok(true),
        Node::Directory(folder) => {
            if read::child(source, &folder, INDEX).await?.is_some() {
                return Ok(false);
            }
            let (entries, has_more) = read::list(source, &folder, 1).await?;
            let is_wrapper = entries.len() == 1 && !has_more;
            Ok(is_wrapper || read::child(source, &folder, "manifest.json").await?.is_some())
        }
        _ => Ok(false),
    }
}

/// The rules of the site `root`, which are none if it has no such file.
async fn read_rules(source: &Source, root: &Link) -> Result<Rules, Problem> {
    let path = [redirects::FILE.to_owned()];
    let link = match read::resolve(source, root.clone(), &path).await {
        Err(ReadError::NoSuchPath { .. }) => return Ok(Rules::default()),
        resolved => resolved?.target,
    };
    source.service.check_path(root, redirects::FILE)?;
    match read_start(source, &link).await {
        Ok(bytes) => Rules::parse(&bytes),
        // The path that was asked for is not what is missing or malformed.
        Err(Problem {
            status: StatusCode::NOT_FOUND | StatusCode::UNPROCESSABLE_ENTITY,
            message,
            ..
        }) => Err(redirects::invalid(message)),
        Err(problem) => Err(problem),
    }
}

/// One byte more than the file may have is enough to refuse it.
async fn read_start(source: &Source, link: &Link) -> Result<Vec<u8>, Problem> {
    let Node::File(file) = Node::decode::<Problem>(link, &read::fetch(source, link).await?)? else {
        return Err(redirects::invalid("it is not a file"));
    };
    let mut reader = FileReader::new(&file, 0..redirects::MAX_BYTES as u64 + 1);
    let mut bytes = Vec::new();
    for _ in 0..MAX_PARTS {
        match reader.next(source).await? {
            Some(part) => bytes.extend_from_slice(&part),
            None => return Ok(bytes),
        }
    }
    Err(redirects::invalid(format_args!("it is stored in over {MAX_PARTS} parts")))
}
