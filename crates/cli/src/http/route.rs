//! What one route takes and gives. The answers and the OpenAPI description both follow from this.

use clap::{Arg, ArgAction, ValueHint};
use http::Method;

#[derive(Clone, Copy, PartialEq)]
pub enum Format {
    Json,
    Csv,
    Table,
    Html,
    /// The whole distribution, as CSV.
    Pmf,
}

impl Format {
    pub fn name(self) -> &'static str {
        match self {
            Self::Json => "json",
            Self::Csv => "csv",
            Self::Table => "table",
            Self::Html => "html",
            Self::Pmf => "pmf",
        }
    }

    pub fn media_type(self) -> &'static str {
        match self {
            Self::Json => "application/json",
            Self::Csv | Self::Pmf => "text/csv",
            Self::Table => "text/plain",
            Self::Html => "text/html",
        }
    }
}

/// What a body that is one file may be sent as. The reader goes by the content. No form can send any of these.
pub const FILE_TYPES: [&str; 7] = [
    "text/csv",
    "text/tab-separated-values",
    "application/vnd.openxmlformats-officedocument.spreadsheetml.sheet",
    "application/vnd.apache.parquet",
    "application/gzip",
    "application/toml",
    "application/octet-stream",
];

/// The name of each part that holds a file which another file names, as a model of `aggregate` does.
pub const NAMED_FILE: &str = "file";

pub struct Route {
    pub method: Method,
    /// At most one segment is a name in braces.
    pub path: &'static str,
    pub id: &'static str,
    /// The RPC that it stands for.
    pub rpc: &'static str,
    /// The flags of its command, if it takes files.
    pub flags: Option<fn(clap::Command) -> clap::Command>,
    /// The message that a JSON body is, if it takes one.
    pub message: Option<&'static str>,
    /// Those of its parameters that go with any body, beside `format`.
    pub parameters: &'static [Parameter],
    /// The first is the default.
    pub formats: &'static [Format],
    /// The schemas that its JSON may have.
    pub results: &'static [&'static str],
}

#[derive(Clone, Copy)]
pub struct Parameter {
    pub name: &'static str,
    pub help: &'static str,
    pub values: Values,
}

#[derive(Clone, Copy)]
pub enum Values {
    Switch,
    Text,
    OneOf(&'static [&'static str]),
}

/// A flag or an argument of a command, as a request gives it.
pub struct Flag {
    pub name: String,
    pub arg: Arg,
}

impl Flag {
    pub fn is_file(&self) -> bool {
        self.arg.get_value_hint() == ValueHint::AnyPath
    }

    pub fn is_switch(&self) -> bool {
        matches!(self.arg.get_action(), ArgAction::SetTrue)
    }
}

impl Route {
    pub fn command(&self) -> Option<clap::Command> {
        Some(self.flags?(clap::Command::new(self.id).no_binary_name(true).disable_help_flag(true)))
    }

    /// The name of the segment in braces.
    pub fn subject(&self) -> Option<&'static str> {
        self.path.split('/').find_map(|segment| segment.strip_prefix('{')?.strip_suffix('}'))
    }

    /// Those that a request may give: none that writes a file, or that says where to compute.
    pub fn offered(&self, command: &clap::Command) -> Vec<Flag> {
        const WITHHELD: [&str; 12] = [
            "format",
            "manifest",
            "output",
            "append-history",
            "name",
            "server",
            "threads",
            "device",
            "token-file",
            "server-ca",
            "client-cert",
            "client-key",
        ];
        let is_offered = |flag: &Flag| {
            let writes = flag.arg.get_value_names().into_iter().flatten().any(|name| name.starts_with("OUT"));
            let is_own = self.parameters.iter().any(|own| own.name == flag.name);
            !(writes || is_own || flag.arg.is_hide_set() || WITHHELD.contains(&&*flag.name))
        };
        // `book` is kept for the flag that names a live book.
        let name = |arg: &Arg| match (arg.get_long(), arg.get_id().as_str()) {
            (Some(long), _) => long.to_owned(),
            (None, "book") => "positions".to_owned(),
            (None, id) => id.to_owned(),
        };
        command
            .get_arguments()
            .map(|arg| Flag { name: name(arg), arg: arg.clone() })
            .filter(is_offered)
            .collect()
    }
}
