//! The messages of the proto as JSON Schema, with their comments.

use prost::Message;
use prost_types::field_descriptor_proto::{Label, Type};
use prost_types::{DescriptorProto, FieldDescriptorProto, FileDescriptorProto, FileDescriptorSet};
use serde_json::{Map, Value, json};
use std::collections::HashMap;

/// The numbers of the fields of a file's descriptor that lead to a comment.
const MESSAGES: i32 = 4;
const ENUMS: i32 = 5;
const SERVICES: i32 = 6;
const MEMBERS: i32 = 2;

pub fn reference(name: &str) -> Value {
    json!({ "$ref": format!("#/components/schemas/{name}") })
}

pub struct Proto {
    pub schemas: Map<String, Value>,
    /// The comment of each RPC, by its path.
    pub rpcs: HashMap<String, String>,
}

fn comment(file: &FileDescriptorProto, path: &[i32]) -> String {
    let location = file.source_code_info.iter().flat_map(|info| &info.location).find(|own| own.path == path);
    let lines = location.map_or("", |own| own.leading_comments()).lines().map(str::trim);
    Vec::from_iter(lines).join("\n")
}

/// One entry of a field, as the proto3 mapping to JSON has it.
fn value_of(field: &FieldDescriptorProto) -> Value {
    match field.r#type() {
        Type::Double | Type::Float => reference("Number"),
        Type::Int32 | Type::Sint32 | Type::Sfixed32 => json!({"type": "integer", "format": "int32"}),
        Type::Uint32 | Type::Fixed32 => json!({"type": "integer", "minimum": 0, "maximum": u32::MAX}),
        Type::Int64 | Type::Sint64 | Type::Sfixed64 | Type::Uint64 | Type::Fixed64 => {
            json!({"type": ["string", "integer"], "pattern": "^-?[0-9]+$"})
        }
        Type::Bool => json!({"type": "boolean"}),
        Type::String => json!({"type": "string"}),
        Type::Bytes => json!({"type": "string", "contentEncoding": "base64"}),
        Type::Message | Type::Group | Type::Enum => match field.type_name() {
            ".google.protobuf.Timestamp" => json!({"type": "string", "format": "date-time"}),
            name => reference(name.trim_start_matches(".lossfold.v1.")),
        },
    }
}

fn schema_of(file: &FileDescriptorProto, place: i32, message: &DescriptorProto) -> Value {
    let property = |(at, field): (i32, &FieldDescriptorProto)| {
        let is_entry = |inner: &&DescriptorProto| {
            field.type_name().ends_with(&format!(".{}.{}", message.name(), inner.name()))
        };
        let mut schema = match (message.nested_type.iter().find(is_entry), field.label()) {
            (Some(entry), _) => json!({"type": "object", "additionalProperties": value_of(&entry.field[1])}),
            (None, Label::Repeated) => json!({"type": "array", "items": value_of(field)}),
            (None, Label::Optional | Label::Required) => value_of(field),
        };
        schema["description"] = comment(file, &[MESSAGES, place, MEMBERS, at]).into();
        (field.json_name().to_owned(), schema)
    };
    let properties = Map::from_iter((0..).zip(&message.field).map(property));
    json!({"type": "object", "description": comment(file, &[MESSAGES, place]), "properties": properties})
}

impl Proto {
    pub fn new() -> Self {
        let files =
            FileDescriptorSet::decode(lossfold_api::v1::FILE_DESCRIPTOR_SET).expect("a build made it").file;
        let number = json!({
            "description": "A number. In a column of a trading book, NaN is an empty cell.",
            "anyOf": [{"type": "number", "format": "double"}, {"type": "string", "enum": ["NaN", "Infinity", "-Infinity"]}],
        });
        let mut proto =
            Self { schemas: Map::from_iter([("Number".to_owned(), number)]), rpcs: HashMap::new() };
        for file in files.iter().filter(|file| file.package() == "lossfold.v1") {
            for (place, message) in (0..).zip(&file.message_type) {
                proto.schemas.insert(message.name().to_owned(), schema_of(file, place, message));
            }
            for (place, own) in (0..).zip(&file.enum_type) {
                let names = Vec::from_iter(own.value.iter().map(|value| value.name()));
                let schema =
                    json!({"type": "string", "description": comment(file, &[ENUMS, place]), "enum": names});
                proto.schemas.insert(own.name().to_owned(), schema);
            }
            for (place, service) in (0..).zip(&file.service) {
                for (at, rpc) in (0..).zip(&service.method) {
                    let path = format!("{}.{}/{}", file.package(), service.name(), rpc.name());
                    proto.rpcs.insert(path, comment(file, &[SERVICES, place, MEMBERS, at]));
                }
            }
        }
        proto
    }

    /// The schemas that a document refers to, by itself or through others.
    pub fn used_by(mut self, document: &Value) -> Map<String, Value> {
        let (mut used, mut waiting) = (Map::new(), vec![document.clone()]);
        while let Some(value) = waiting.pop() {
            let name = value["$ref"].as_str().and_then(|path| path.strip_prefix("#/components/schemas/"));
            if let Some((name, schema)) = name.and_then(|name| self.schemas.remove_entry(name)) {
                waiting.push(schema.clone());
                used.insert(name, schema);
            }
            match value {
                Value::Array(items) => waiting.extend(items),
                Value::Object(fields) => waiting.extend(fields.into_values()),
                _ => {}
            }
        }
        used
    }
}
