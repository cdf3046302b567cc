//! Routes that describe themselves, so that the router and `/openapi.json` have one source.

use axum::{
    Router,
    handler::Handler,
    routing::{MethodFilter, on},
};
use serde_json::{Map, Value, json};
use waymark_service::Service;

pub(crate) const BYTES: &str = "application/octet-stream";
pub(crate) const CAR: &str = "application/vnd.ipld.car";
pub(crate) const CBOR: &str = "application/cbor";
pub(crate) const DAG_CBOR: &str = "application/vnd.ipld.dag-cbor";
pub(crate) const DAG_JSON: &str = "application/vnd.ipld.dag-json";
pub(crate) const HTML: &str = "text/html";
pub(crate) const JSON: &str = "application/json";
pub(crate) const RAW: &str = "application/vnd.ipld.raw";
pub(crate) const TAR: &str = "application/x-tar";
pub(crate) const ANY: &str = "*/*";

const SCHEMAS: &str = include_str!("schemas.json");

pub(crate) struct Api {
    pub(crate) router: Router<Service>,
    paths: Value,
    tag: &'static str,
    /// The schema of these routes' errors.
    error: &'static str,
}

/// What one method of one route does.
pub(crate) struct Operation(Value);

impl Api {
    pub(crate) fn new(tag: &'static str) -> Self {
        Self { router: Router::new(), paths: json!({}), tag, error: "Problem" }
    }

    pub(crate) fn with_errors_as(self, error: &'static str) -> Self {
        Self { error, ..self }
    }

    pub(crate) fn get<T: 'static>(
        self,
        path: &str,
        handler: impl Handler<T, Service>,
        operation: Operation,
    ) -> Self {
        self.add(("get", MethodFilter::GET), path, handler, operation)
    }

    pub(crate) fn post<T: 'static>(
        self,
        path: &str,
        handler: impl Handler<T, Service>,
        operation: Operation,
    ) -> Self {
        self.add(("post", MethodFilter::POST), path, handler, operation)
    }

    pub(crate) fn put<T: 'static>(
        self,
        path: &str,
        handler: impl Handler<T, Service>,
        operation: Operation,
    ) -> Self {
        self.add(("put", MethodFilter::PUT), path, handler, operation)
    }

    pub(crate) fn merge(mut self, other: Self) -> Self {
        for (path, methods) in other.paths.as_object().into_iter().flatten() {
            for (method, operation) in methods.as_object().into_iter().flatten() {
                self.paths[path][method] = operation.clone();
            }
        }
        Self { router: self.router.merge(other.router), ..self }
    }

    /// The OpenAPI document of a service at `url`.
    pub(crate) fn describe(&self, url: &str) -> Value {
        let token = json!({"type": "http", "scheme": "bearer", "description": "What `waymark space token` prints"});
        json!({
            "openapi": "3.1.0",
            "info": {
                "title": "Waymark",
                "version": env!("CARGO_PKG_VERSION"),
                "description": env!("CARGO_PKG_DESCRIPTION"),
            },
            "servers": [{"url": url}],
            "paths": self.paths,
            "components": {
                "schemas": serde_json::from_str::<Map<String, Value>>(SCHEMAS).unwrap_or_default(),
                "securitySchemes": {"token": token},
            },
        })
    }

    fn add<T: 'static>(
        mut self,
        (method, filter): (&str, MethodFilter),
        path: &str,
        handler: impl Handler<T, Service>,
        Operation(mut operation): Operation,
    ) -> Self {
        for name in path.split('/').filter_map(|part| part.strip_prefix('{')?.strip_suffix('}')) {
            let meaning = if name.starts_with('*') {
                "It may contain slashes, which are not escaped"
            } else {
                ""
            };
            let parameter = json!({
                "name": name.trim_start_matches('*'),
                "in": "path",
                "required": true,
                "description": meaning,
            });
            push_parameter(&mut operation, parameter);
        }
        operation["tags"] = json!([self.tag]);
        operation["responses"]["default"] = json!({
            "description": "A refusal, which is 410 for what the operator has taken down; \
                or 429 or 503, with Retry-After",
            "content": {JSON: {"schema": schema(self.error)}},
        });
        if method == "get" {
            operation["responses"]["default"]["content"][HTML] = json!({});
        }
        self.paths[path.replace("{*", "{")][method] = operation;
        Self { router: self.router.route(path, on(filter, handler)), ..self }
    }
}

pub(crate) fn does(summary: &str) -> Operation {
    Operation(json!({"summary": summary}))
}

impl Operation {
    pub(crate) fn query(mut self, name: &str, meaning: &str) -> Self {
        push_parameter(&mut self.0, json!({"name": name, "in": "query", "description": meaning}));
        self
    }

    pub(crate) fn needs_token(mut self) -> Self {
        self.0["security"] = json!([{"token": []}]);
        self
    }

    /// A body in `media_type`, with the named schema if it has one.
    pub(crate) fn takes(mut self, media_type: &str, name: Option<&str>) -> Self {
        self.0["requestBody"]["content"][media_type] =
            name.map_or(json!({}), |name| json!({"schema": schema(name)}));
        self
    }

    pub(crate) fn gives_json(self, name: &str) -> Self {
        self.gives_json_as(200, name)
    }

    pub(crate) fn gives_json_as(self, status: u16, name: &str) -> Self {
        let mut operation = self.answers(status, "Success");
        operation.0["responses"][status.to_string()]["content"][JSON] =
            json!({"schema": schema(name)});
        operation
    }

    pub(crate) fn gives(self, media_types: &[&str]) -> Self {
        let mut operation = self.answers(200, "Success");
        media_types
            .iter()
            .for_each(|name| operation.0["responses"]["200"]["content"][name] = json!({}));
        operation
    }

    /// As [`Operation::gives`], for bytes of which a `Range` may be asked.
    pub(crate) fn gives_ranges(self, media_types: &[&str]) -> Self {
        self.gives(media_types)
            .answers(206, "The range that was asked for")
            .answers(416, "The range is outside it")
    }

    pub(crate) fn answers(mut self, status: u16, meaning: &str) -> Self {
        self.0["responses"][status.to_string()]["description"] = json!(meaning);
        self
    }
}

fn schema(name: &str) -> Value {
    json!({"$ref": format!("#/components/schemas/{name}")})
}

fn push_parameter(operation: &mut Value, mut parameter: Value) {
    parameter["schema"] = json!({"type": "string"});
    match operation["parameters"].as_array_mut() {
        Some(parameters) => parameters.push(parameter),
        None => operation["parameters"] = json!([parameter]),
    }
}
