//! Errors as pages, for people who followed a link.

use axum::{
    extract::Request,
    http::{StatusCode, header},
    middleware::Next,
    response::Response,
};
use maud::html;

use super::{View, respond};
use crate::{media::MediaTypes, reply::Problem, site_host::SiteHost};

/// Redraws a [`Problem`] for a browser, with the same status and advice.
pub(crate) async fn draw_errors(request: Request, next: Next) -> Response {
    if !request.method().is_safe()
        || !MediaTypes::of(request.headers(), header::ACCEPT).is_browser()
    {
        return next.run(request).await;
    }
    // Relative, so that it holds behind a proxy that strips a prefix.
    let depth = request.uri().path().matches('/').count();
    let home = format!("./{}", "../".repeat(depth.saturating_sub(1)));
    let is_site = request.extensions().get::<SiteHost>().is_some();
    let is_content = is_site || request.uri().path().starts_with("/ipfs/");
    let mut response = next.run(request).await;
    // A browser accepts anything, so elsewhere this is a program that asked for HTML alone.
    if response.status() == StatusCode::NOT_ACCEPTABLE && !is_content {
        return response;
    }
    let Some(problem) = response.extensions_mut().remove::<Problem>() else { return response };

    let View(title, body) = View::from(&problem);
    let body = html! {
        @if !is_site { header { nav { a.brand href=(home) { "Waymark" } } } }
        main { h1 { (title) } (body) p { (problem.status.as_u16()) " " code { (problem.name) } } }
    };
    let (mut parts, _) = response.into_parts();
    let (drawn, page) = respond(problem.status, &title, &body).into_parts();
    parts.headers.remove(header::CONTENT_LENGTH);
    parts.headers.extend(drawn.headers);
    Response::from_parts(parts, page)
}

impl From<&Problem> for View {
    fn from(problem: &Problem) -> Self {
        let title = match problem.status {
            StatusCode::NOT_FOUND => "Not found",
            StatusCode::GONE => "Taken down",
            StatusCode::SERVICE_UNAVAILABLE => "Not available",
            _ => "That cannot be read",
        };
        Self(title.to_owned(), html! { p role="alert" { (problem.message) "." } })
    }
}
