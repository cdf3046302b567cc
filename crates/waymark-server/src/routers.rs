//! A listener's two routers, the API's and that of sites, with the layers that they share.

use axum::{Router, middleware};
use tower_http::cors::{AllowHeaders, Any, CorsLayer};
use waymark_service::Service;

use crate::{load, origin, page, reply, routes, sites, trace};

/// Every route of `service`, at its own host and at those of sites.
pub(crate) fn hosts(service: &Service, load: &load::Load) -> sites::Hosts {
    let guard = middleware::from_fn_with_state(service.clone(), origin::guard);
    sites::Hosts::new(
        with_shared_layers(routes::all().router.layer(guard), service, load),
        with_shared_layers(Router::new().fallback(sites::serve), service, load),
        &service.config().content_hosts,
    )
}

fn with_shared_layers(routes: Router<Service>, service: &Service, load: &load::Load) -> Router {
    // No request carries ambient authority, so any page may read the answers.
    let cors = CorsLayer::new()
        .allow_origin(Any)
        .allow_methods(Any)
        .allow_headers(AllowHeaders::mirror_request())
        .expose_headers(Any);

    routes
        .layer(middleware::map_response(reply::as_problem))
        .layer(middleware::from_fn_with_state(load.clone(), load::measure))
        .layer(middleware::from_fn_with_state(service.clone(), trace::follow))
        .layer(middleware::from_fn(page::draw_errors))
        .layer(cors)
        .with_state(service.clone())
}
