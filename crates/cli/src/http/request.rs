//! A request's parameters and body, checked against its route.

use super::reply::Refusal;
use super::route::{FILE_TYPES, Flag, Format, NAMED_FILE, Parameter, Route, Values};
use crate::failure::Failure;
use crate::files::Files;
use bytes::Bytes;
use clap::ArgMatches;
use http::{HeaderMap, Request, StatusCode, header};
use lossfold_files::Remarks;
use lossfold_run::{Quoted, checkpoint_before};
use lossfold_service::{Call, Service, status};
use serde::de::DeserializeOwned;
use std::sync::Arc;
use tonic::Status;

const MOST_PARTS: usize = 256;
const JSON: &str = "application/json";
const MULTIPART: &str = "multipart/form-data";

/// A file, with the name of its flag.
struct Part {
    name: String,
    file_name: String,
    bytes: Bytes,
}

enum Body {
    Json(Bytes),
    /// The command's first file, or the trades on a stored book.
    File(Bytes),
    Parts(Vec<Part>),
}

pub struct Received {
    pub service: Arc<Service>,
    pub call: Call,
    pub route: &'static Route,
    /// The book or the job that the path names.
    pub subject: String,
    pub format: Format,
    /// Those that the route lists, and those that are its command's flags.
    own: Vec<(String, String)>,
    flags: Vec<(String, String)>,
    body: Option<Body>,
}

fn bad_parameter(name: &str, problem: String) -> Status {
    status::bad_field(&name.chars().take(64).collect::<String>(), problem)
}

/// A switch that stands alone is on.
fn switch(name: &str, value: &str) -> Result<bool, Status> {
    let refuse = |_| bad_parameter(name, format!("{name} cannot be {}; give true or false", Quoted(value)));
    if value.is_empty() { Ok(true) } else { value.parse().map_err(refuse) }
}

fn one_of(name: &str, value: &str, choices: &[&str]) -> Result<usize, Status> {
    let refuse = || {
        bad_parameter(name, format!("{name} cannot be {}; choose from {}", Quoted(value), choices.join(", ")))
    };
    choices.iter().position(|&choice| choice == value).ok_or_else(refuse)
}

/// The first of the accepted types that the route has, or else its default.
fn accepted(route: &Route, headers: &HeaderMap) -> Format {
    let accept = headers.get(header::ACCEPT).and_then(|value| value.to_str().ok()).unwrap_or_default();
    let format = |range: &str| {
        let name = range.split(';').next()?.trim();
        route.formats.iter().copied().find(|format| format.media_type().eq_ignore_ascii_case(name))
    };
    accept.split(',').find_map(format).unwrap_or(route.formats[0])
}

async fn parts(content_type: &str, bytes: Bytes) -> Result<Vec<Part>, Status> {
    let broken = |error: multer::Error| {
        let cause = error.to_string();
        Status::invalid_argument(format!(
            "the body is not {MULTIPART}: {}; send it as `curl -F` does",
            Quoted(&cause)
        ))
    };
    let body = tokio_stream::once(Ok::<_, std::convert::Infallible>(bytes));
    let (mut fields, mut parts) =
        (multer::Multipart::new(body, multer::parse_boundary(content_type).map_err(broken)?), Vec::new());
    while let Some(field) = fields.next_field().await.map_err(broken)? {
        if parts.len() == MOST_PARTS {
            return Err(Status::invalid_argument(format!(
                "the body has over {MOST_PARTS} parts, which is the limit; send fewer"
            )));
        }
        let name = field.name().unwrap_or_default().to_owned();
        let file_name =
            field.file_name().and_then(|path| path.rsplit(['/', '\\']).next()).unwrap_or_default().to_owned();
        parts.push(Part { name, file_name, bytes: field.bytes().await.map_err(broken)? });
    }
    Ok(parts)
}

async fn body_of(route: &Route, headers: &HeaderMap, bytes: Bytes) -> Result<Body, Refusal> {
    let content_type =
        headers.get(header::CONTENT_TYPE).and_then(|value| value.to_str().ok()).unwrap_or_default();
    let media_type = content_type.split(';').next().unwrap_or_default().trim().to_ascii_lowercase();
    let of_files = route.flags.map(|_| FILE_TYPES.into_iter().chain([MULTIPART]));
    let taken = Vec::from_iter(route.message.map(|_| JSON).into_iter().chain(of_files.into_iter().flatten()));
    match &*media_type {
        // A stored book needs no file.
        _ if bytes.is_empty() && (route.flags.is_some() || taken.is_empty()) && media_type != JSON => {
            Ok(Body::Parts(Vec::new()))
        }
        JSON if taken.contains(&JSON) => Ok(Body::Json(bytes)),
        MULTIPART if taken.contains(&MULTIPART) => Ok(Body::Parts(parts(content_type, bytes).await?)),
        known if taken.contains(&known) => Ok(Body::File(bytes)),
        other => {
            let remedy = if taken.is_empty() {
                "send no body".to_owned()
            } else {
                format!("give one of {}", taken.join(", "))
            };
            let problem = format!("the Content-Type {} is not taken here; {remedy}", Quoted(other));
            Err(Refusal::with_code(StatusCode::UNSUPPORTED_MEDIA_TYPE, "", problem))
        }
    }
}

impl Received {
    pub async fn new(
        service: Arc<Service>,
        call: Call,
        route: &'static Route,
        subject: String,
        request: Request<Bytes>,
    ) -> Result<Self, Refusal> {
        let (head, bytes) = request.into_parts();
        let (mut own, mut flags, mut format) =
            (Vec::<(String, String)>::new(), Vec::new(), accepted(route, &head.headers));
        for (name, value) in
            form_urlencoded::parse(head.uri.query().unwrap_or_default().as_bytes()).into_owned()
        {
            match route.parameters.iter().find(|known| known.name == name) {
                _ if own.iter().any(|given| given.0 == name) => {
                    return Err(bad_parameter(&name, format!("{name} is given twice; give it once")).into());
                }
                Some(Parameter { values: Values::Switch, .. }) => _ = switch(&name, &value)?,
                Some(Parameter { values: Values::OneOf(choices), .. }) => _ = one_of(&name, &value, choices)?,
                Some(Parameter { values: Values::Text, .. }) => {}
                None if name == "format" => {
                    let names = Vec::from_iter(route.formats.iter().map(|format| format.name()));
                    format = route.formats[one_of(&name, &value, &names)?];
                }
                None => {
                    flags.push((name, value));
                    continue;
                }
            }
            own.push((name, value));
        }
        let body = body_of(route, &head.headers, bytes).await?;
        if let Some((name, _)) =
            flags.first().filter(|_| route.flags.is_none() || matches!(body, Body::Json(_)))
        {
            let remedy =
                if route.flags.is_some() { "beside JSON; put it in the body" } else { "here; leave it out" };
            return Err(
                bad_parameter(name, format!("there is no parameter {} {remedy}", Quoted(name))).into()
            );
        }
        Ok(Self { service, call, route, subject, format, own, flags, body: Some(body) })
    }

    /// One that the route lists.
    pub fn parameter(&self, name: &str) -> Option<&str> {
        self.own.iter().find(|own| own.0 == name).map(|own| &*own.1)
    }

    pub fn is_on(&self, name: &str) -> bool {
        self.parameter(name).is_some_and(|value| value != "false")
    }

    pub fn is_json(&self) -> bool {
        matches!(self.body, Some(Body::Json(_)))
    }

    /// The message of a body that [`Self::is_json`].
    pub async fn message<T: DeserializeOwned + Send + 'static>(&mut self) -> Result<T, Status> {
        self.message_by(|bytes| serde_json::from_slice(bytes)).await
    }

    pub async fn message_by<T: Send + 'static>(
        &mut self,
        parse: impl FnOnce(&[u8]) -> serde_json::Result<T> + Send + 'static,
    ) -> Result<T, Status> {
        let (Some(Body::Json(bytes)), Some(name)) = (self.body.take(), self.route.message) else {
            unreachable!("the body was taken as JSON");
        };
        let parse = move |_| {
            let bytes = bytes.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&bytes);
            let refuse = |error: serde_json::Error| {
                let cause = error.to_string();
                let cause = Vec::from_iter(
                    cause.split_inclusive(' ').map(|word| &word[..word.floor_char_boundary(64)]).take(200),
                );
                status::bad_field(
                    "body",
                    format!("the body is not a {name} in JSON: {}; see /openapi.json", cause.concat()),
                )
            };
            checkpoint_before(weight_of(bytes));
            parse(bytes).map_err(refuse)
        };
        self.service.tables.aside(&self.call, parse).await?
    }

    /// What `read` makes of the flags and the files, with the remarks on those. `implied` are flags that the path or
    /// the route's own parameters stand for, and `leading` any argument before the files.
    pub async fn read<T: Send + 'static>(
        &mut self,
        implied: Vec<String>,
        leading: Option<String>,
        read: impl FnOnce(&ArgMatches, &Files) -> Result<T, Failure> + Send + 'static,
    ) -> Result<(T, Remarks), Status> {
        let (route, parameters, body) = (self.route, std::mem::take(&mut self.flags), self.body.take());
        let read = move |meter| {
            let command = route.command().expect("it takes files");
            let mut offered = route.offered(&command);
            offered.retain(|flag| !flag.arg.is_positional() || flag.is_file());
            let parts = match body {
                Some(Body::Parts(parts)) => parts,
                Some(Body::File(bytes)) => {
                    let is_stored = parameters.iter().any(|own| ["book", "book-id"].contains(&&*own.0));
                    let trades = offered.iter().find(|flag| is_stored && flag.name == "what-if");
                    let first = trades.or(offered.iter().find(|flag| flag.arg.is_positional()));
                    let first = first.ok_or_else(|| {
                        Status::invalid_argument("this takes no file; send no body, or JSON")
                    })?;
                    vec![Part { name: first.name.clone(), file_name: String::new(), bytes }]
                }
                Some(Body::Json(_)) | None => unreachable!("the body was taken as files"),
            };
            let mut line = CommandLine { flags: implied, ..CommandLine::default() };
            parameters.iter().try_for_each(|(name, value)| line.add_parameter(&offered, name, value))?;
            parts.into_iter().try_for_each(|part| line.add_part(&offered, part))?;
            line.positional.sort();
            let positional = leading.into_iter().chain(line.positional.into_iter().map(|own| own.1));
            let words = line.flags.into_iter().chain(["--".to_owned()]).chain(positional);
            let files = Files::Sent { files: line.files, meter, remarks: Default::default() };
            let found =
                command.try_get_matches_from(words).map_err(Failure::from).and_then(|own| read(&own, &files));
            Ok((found.map_err(|failure| failure.into_status(&line.parts))?, files.remarks()))
        };
        self.service.tables.aside(&self.call, read).await?
    }
}

/// No less than the memory of the message that some JSON holds. A list has room for twice its entries.
fn weight_of(json: &[u8]) -> usize {
    let weight = |byte: &u8| match byte {
        b'{' => 4096,
        b'"' => 32,
        b',' => 16,
        _ => 1,
    };
    json.iter().map(weight).sum()
}

/// The command that a request stands for.
#[derive(Default)]
struct CommandLine {
    flags: Vec<String>,
    /// Each with its place.
    positional: Vec<(usize, String)>,
    files: Vec<(String, Bytes)>,
    /// The name of each file, and that of its part.
    parts: Vec<(String, String)>,
}

impl CommandLine {
    fn add_parameter(&mut self, offered: &[Flag], name: &str, value: &str) -> Result<(), Status> {
        match offered.iter().find(|flag| flag.name == name) {
            Some(flag) if flag.is_file() => {
                return Err(bad_parameter(
                    name,
                    format!("{name} is a file; send it as the part of {MULTIPART} with that name"),
                ));
            }
            Some(flag)
                if flag.is_switch() || (flag.arg.is_require_equals_set() && switch(name, value).is_ok()) =>
            {
                self.flags.extend(switch(name, value)?.then(|| format!("--{name}")))
            }
            Some(_) => self.flags.push(format!("--{name}={value}")),
            None => {
                return Err(bad_parameter(
                    name,
                    format!("there is no parameter {} here; /openapi.json lists them", Quoted(name)),
                ));
            }
        }
        Ok(())
    }

    fn add_part(&mut self, offered: &[Flag], Part { name, file_name, bytes }: Part) -> Result<(), Status> {
        let place = offered.iter().position(|flag| flag.name == name && flag.is_file());
        if place.is_none() && name != NAMED_FILE {
            let files = Vec::from_iter(offered.iter().filter(|flag| flag.is_file()).map(|flag| &*flag.name))
                .join(", ");
            let problem = format!(
                "no file is called {} here; name each part one of [{files}], and give all else as parameters",
                Quoted(&name)
            );
            return Err(bad_parameter(&name, problem));
        } else if place.is_some() && self.parts.iter().any(|known| known.1 == name) {
            return Err(bad_parameter(&name, format!("the part {name} is given twice; give it once")));
        }
        // Messages call a file as its sender does, unless that would not tell it from another.
        let is_free = |shown: &String| self.files.iter().all(|file| file.0 != *shown);
        let is_plain = (1..=255).contains(&file_name.len()) && !["-", ".", ".."].contains(&&*file_name);
        let shown = is_plain.then_some(file_name).into_iter().chain([name.clone()]).find(is_free);
        let shown =
            shown.ok_or_else(|| bad_parameter(&name, "two files have one name; rename one".to_owned()))?;
        match place {
            Some(place) if offered[place].arg.is_positional() => self.positional.push((place, shown.clone())),
            Some(_) => self.flags.push(format!("--{name}={shown}")),
            None => {}
        }
        self.files.push((shown.clone(), bytes));
        self.parts.push((shown, name));
        Ok(())
    }
}
