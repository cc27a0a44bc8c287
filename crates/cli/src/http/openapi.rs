//! The OpenAPI description: the messages from the proto, and the parameters from the commands' flags.

use super::reply::{CONVERGED, LIMITS, NOTE, WARNING};
use super::route::{FILE_TYPES, Flag, Format, NAMED_FILE, Parameter, Route, Values};
use super::schemas::{Proto, reference};
use clap::ArgAction;
use serde_json::{Map, Value, json};
use std::any::TypeId;

const ABOUT: &str = "A body is a query in JSON, or files as users save them. Beside files, the parameters are the \
    flags of the command with the same name.";

fn parameter(name: &str, help: &str, schema: Value) -> Value {
    json!({"name": name, "in": "query", "description": help, "schema": schema})
}

fn of_parameter(Parameter { name, help, values }: &Parameter) -> Value {
    let schema = match values {
        Values::Switch => json!({"type": "boolean"}),
        Values::Text => json!({"type": "string"}),
        Values::OneOf(choices) => json!({"type": "string", "enum": choices}),
    };
    parameter(name, help, schema)
}

fn help_of(flag: &Flag) -> String {
    flag.arg.get_help().map(ToString::to_string).unwrap_or_default()
}

fn of_flag(flag: &Flag) -> Value {
    let parsed = flag.arg.get_value_parser().type_id();
    let one = match flag.is_switch() {
        true => json!({"type": "boolean"}),
        false if parsed == TypeId::of::<f64>() => json!({"type": "number"}),
        false if parsed == TypeId::of::<u32>() || parsed == TypeId::of::<u64>() => {
            json!({"type": "integer", "minimum": 0})
        }
        false => json!({"type": "string"}),
    };
    let is_list = matches!(flag.arg.get_action(), ArgAction::Append);
    parameter(&flag.name, &help_of(flag), if is_list { json!({"type": "array", "items": one}) } else { one })
}

fn body(route: &Route, files: &[&Flag]) -> Option<Value> {
    let mut content = Map::from_iter(
        route.message.map(|name| ("application/json".to_owned(), json!({"schema": reference(name)}))),
    );
    let file = |help: &str| json!({"type": "string", "format": "binary", "description": help});
    if let Some(first) = files.iter().find(|flag| flag.arg.is_positional()) {
        content.extend(FILE_TYPES.map(|name| (name.to_owned(), json!({"schema": file(&help_of(first))}))));
        let mut parts = Map::from_iter(files.iter().map(|flag| (flag.name.clone(), file(&help_of(flag)))));
        if route.id == "aggregate" {
            parts.insert(
                NAMED_FILE.to_owned(),
                json!({"type": "array", "items": file("A file that the model names")}),
            );
        }
        content.insert(
            "multipart/form-data".to_owned(),
            json!({"schema": {"type": "object", "properties": parts}}),
        );
    }
    (!content.is_empty()).then(|| json!({"required": route.flags.is_none(), "content": content}))
}

fn responses(route: &Route) -> Value {
    let content = |format: &Format| {
        let schema = match (format, route.results) {
            (Format::Json, [only]) => reference(only),
            (Format::Json, several) => {
                json!({"anyOf": Vec::from_iter(several.iter().map(|name| reference(name)))})
            }
            _ => json!({"type": "string"}),
        };
        (format.media_type().to_owned(), json!({"schema": schema}))
    };
    let header = |help: &str| json!({"description": help, "schema": {"type": "string"}});
    json!({
        "200": {
            "description": "The answer.",
            "headers": {
                CONVERGED: header("Of a computation: true if its figures meet the tolerance, and else false."),
                LIMITS: header("Of a charge with limits, the worst under either approach: breached, undecided or within."),
                WARNING: header("One of the first few warnings, percent-encoded. JSON has them all."),
                NOTE: header("One of the first few notes on how the files were read, percent-encoded."),
            },
            "content": Map::from_iter(route.formats.iter().map(content)),
        },
        "default": {
            "description": "A refusal, with the gRPC status code and each fault of the input.",
            "content": {"application/json": {"schema": reference("Failure")}},
        },
    })
}

fn operation(route: &Route, proto: &Proto) -> Value {
    let flags = route.command().map(|command| route.offered(&command)).unwrap_or_default();
    let (files, others): (Vec<_>, Vec<_>) = flags.iter().partition(|flag| flag.is_file());
    let subject = route.subject().map(|name| {
        let help = if name == "id" { "A job's id" } else { "A book's id, or a live book as [OWNER%2F]NAME[@VERSION]" };
        json!({"name": name, "in": "path", "required": true, "description": help, "schema": {"type": "string", "minLength": 1}})
    });
    let formats =
        json!({"type": "string", "enum": Vec::from_iter(route.formats.iter().map(|format| format.name()))});
    let format = parameter("format", "What to answer with. Without it, Accept chooses", formats);
    let parameters = subject.into_iter().chain([format]).chain(route.parameters.iter().map(of_parameter));
    let parameters =
        parameters.chain(others.into_iter().filter(|flag| !flag.arg.is_positional()).map(of_flag));
    let mut operation = json!({
        "operationId": route.id,
        "description": format!("It stands for the RPC {}, but answers once, at the end. {}", route.rpc, proto.rpcs[route.rpc]),
        "parameters": Vec::from_iter(parameters),
        "responses": responses(route),
    });
    if let Some(body) = body(route, &files) {
        operation["requestBody"] = body;
    }
    operation
}

pub fn describe<'a>(routes: impl Iterator<Item = &'a Route>) -> Value {
    let (mut proto, mut paths, mut results) = (Proto::new(), json!({}), Vec::new());
    for route in routes {
        paths[route.path][route.method.as_str().to_lowercase()] = operation(route, &proto);
        results.extend(
            route.results.split_last().filter(|own| *own.0 == "DetachedJob").map(|own| reference(own.1[0])),
        );
    }
    let (text, list) = (json!({"type": "string"}), |name| json!({"type": "array", "items": reference(name)}));
    let object = |properties: Value| {
        let names = Vec::from_iter(properties.as_object().into_iter().flat_map(Map::keys).cloned());
        json!({"type": "object", "properties": properties, "required": names})
    };
    // What the commands print that is no message of the proto.
    let own = [
        ("DetachedJob", object(json!({"job": text}))),
        ("BookId", object(json!({"book": text}))),
        ("LiveBookVersion", object(json!({"name": text, "version": {"type": "integer"}}))),
        (
            "BookList",
            object(
                json!({"books": list("StoredBook"), "nextPageToken": text, "liveBooks": list("LiveBook")}),
            ),
        ),
        ("JobResult", json!({"anyOf": results})),
    ];
    proto.schemas.extend(own.map(|(name, schema)| (name.to_owned(), schema)));
    json!({
        "openapi": "3.1.0",
        "info": {"title": "lossfold", "version": env!("CARGO_PKG_VERSION"), "description": ABOUT},
        "security": [{"token": []}, {}],
        "components": {"securitySchemes": {"token": {"type": "http", "scheme": "bearer"}}, "schemas": proto.used_by(&paths)},
        "paths": paths,
    })
}
