//! Finds what a request will take in memory before it is unpacked. Two bytes on the wire can become a thousand.

use lossfold_service::{MOST_IN_BATCH, status};
use prost::Message;
use prost::encoding::{DecodeContext, WireType, decode_key, decode_varint, skip_field};
use prost_types::field_descriptor_proto::{Label, Type};
use prost_types::{DescriptorProto, FileDescriptorSet};
use std::collections::HashMap;
use std::sync::LazyLock;
use tonic::Status;

/// The most entries in a list of messages. No such list has one for each row.
const MOST_ENTRIES: usize = 100_000;
/// A `Vec` or a `String` in its owner.
const VECTOR_BYTES: usize = 24;
/// A list starts with room for so many entries, and then doubles.
const FIRST_ROOM: usize = 4;

/// A type of message.
pub struct Shape {
    fields: Vec<Field>,
    /// No less than the size of its struct.
    bytes: usize,
}

struct Field {
    number: u32,
    name: String,
    kind: Kind,
    /// If it is a list, the most entries that it may have.
    most: Option<usize>,
}

enum Kind {
    /// With its bytes in memory, and whether it has as many on the wire.
    Number(usize, bool),
    Text,
    Message(Shape),
}

impl Kind {
    fn bytes(&self) -> usize {
        match self {
            Self::Number(bytes, _) => *bytes,
            Self::Text => VECTOR_BYTES,
            Self::Message(shape) => shape.bytes,
        }
    }
}

/// That of the request at this path, if it is one of lossfold's own RPCs.
pub fn of_request(path: &str) -> Option<&'static Shape> {
    static SHAPES: LazyLock<HashMap<String, Shape>> = LazyLock::new(|| {
        let files =
            FileDescriptorSet::decode(lossfold_api::v1::FILE_DESCRIPTOR_SET).expect("a build made it").file;
        let mut types = Vec::new();
        for file in &files {
            types.extend(
                file.message_type.iter().map(|own| (format!(".{}.{}", file.package(), own.name()), own)),
            );
        }
        let mut next = 0;
        while let Some((name, outer)) = types.get(next).cloned() {
            types.extend(outer.nested_type.iter().map(|own| (format!("{name}.{}", own.name()), own)));
            next += 1;
        }
        let (types, mut shapes) = (HashMap::from_iter(types), HashMap::new());
        for (file, service) in files.iter().flat_map(|file| file.service.iter().map(move |own| (file, own))) {
            for rpc in &service.method {
                let path = format!("/{}.{}/{}", file.package(), service.name(), rpc.name());
                shapes.insert(path, Shape::new(rpc.input_type(), &types));
            }
        }
        shapes
    });
    SHAPES.get(path)
}

impl Shape {
    fn new(name: &str, types: &HashMap<String, &DescriptorProto>) -> Self {
        const TAG_BYTES: usize = 8;
        let (mut fields, mut bytes, mut choices) = (Vec::new(), 0, vec![0; types[name].oneof_decl.len()]);
        for field in &types[name].field {
            let (kind, most) = match field.r#type() {
                Type::Message if name == ".lossfold.v1.SubmitJobsRequest" => {
                    (Kind::Message(Self::new(field.type_name(), types)), MOST_IN_BATCH)
                }
                Type::Message | Type::Group => {
                    (Kind::Message(Self::new(field.type_name(), types)), MOST_ENTRIES)
                }
                Type::String | Type::Bytes => (Kind::Text, usize::MAX),
                Type::Double | Type::Fixed64 | Type::Sfixed64 => (Kind::Number(8, true), usize::MAX),
                Type::Float | Type::Fixed32 | Type::Sfixed32 => (Kind::Number(4, true), usize::MAX),
                Type::Int64 | Type::Uint64 | Type::Sint64 => (Kind::Number(8, false), usize::MAX),
                Type::Int32 | Type::Uint32 | Type::Sint32 | Type::Enum => {
                    (Kind::Number(4, false), usize::MAX)
                }
                Type::Bool => (Kind::Number(1, false), usize::MAX),
            };
            let most = (field.label() == Label::Repeated).then_some(most);
            let own = if most.is_some() { VECTOR_BYTES } else { kind.bytes().next_multiple_of(8) };
            match field.oneof_index {
                Some(index) => choices[index as usize] = own.max(choices[index as usize]),
                None => bytes += own,
            }
            fields.push(Field { number: field.number() as u32, name: field.name().to_owned(), kind, most });
        }
        Self { fields, bytes: bytes + choices.iter().map(|own| own + TAG_BYTES).sum::<usize>() + TAG_BYTES }
    }

    /// No less than the memory that this message's lists and texts take.
    pub fn weigh(&self, mut wire: &[u8]) -> Result<usize, Status> {
        let broken = || {
            Status::invalid_argument(
                "the request is not a message of this RPC; generate the client from its proto",
            )
        };
        let (mut bytes, mut counts) = (0, Vec::new());
        while !wire.is_empty() {
            let (number, wire_type) = decode_key(&mut wire).map_err(|_| broken())?;
            let mut content = None;
            if wire_type == WireType::LengthDelimited {
                let len = decode_varint(&mut wire).map_err(|_| broken())? as usize;
                content = Some(wire.split_off(..len).ok_or_else(broken)?);
            } else {
                skip_field(wire_type, number, &mut wire, DecodeContext::default()).map_err(|_| broken())?;
            }
            let Some(at) = self.fields.iter().position(|field| field.number == number) else { continue };
            let field = &self.fields[at];
            let (entries, inside) = match (&field.kind, content) {
                (_, None) => (1, 0),
                (Kind::Number(bytes, true), Some(packed)) => (packed.len().div_ceil(*bytes), 0),
                (Kind::Number(_, false), Some(packed)) => {
                    (packed.iter().filter(|&&byte| byte < 0x80).count(), 0)
                }
                (Kind::Text, Some(text)) => (1, text.len().next_multiple_of(16)),
                (Kind::Message(shape), Some(inner)) => (1, shape.weigh(inner)?),
            };
            bytes += inside;
            if field.most.is_some() {
                counts.resize(self.fields.len(), 0);
                counts[at] += entries;
            }
        }
        for (Field { name, kind, most, .. }, count) in
            self.fields.iter().zip(counts).filter(|list| list.1 > 0)
        {
            if let Some(most) = most.filter(|&most| count > most) {
                let problem =
                    format!("{name} has {count} entries and the limit is {most}; give fewer in one call");
                return Err(status::bad_field(name, problem));
            }
            bytes += 2 * count.max(FIRST_ROOM) * kind.bytes();
        }
        Ok(bytes)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use alloc_metrics::{MetricAlloc, thread_metrics};
    use lossfold_api::v1::job_spec::Work;
    use lossfold_api::v1::*;
    use std::alloc::System;

    #[global_allocator]
    static ALLOCATOR: MetricAlloc<System> = MetricAlloc::new(System);

    fn weigh(wire: &[u8]) -> Result<usize, Status> {
        of_request("/lossfold.v1.JobService/SubmitJobs").unwrap().weigh(wire)
    }

    #[test]
    fn the_weight_covers_what_unpacking_allocates_and_is_not_far_above_it() {
        let risk = |book| RiskQuery { source: Some(risk_query::Source::Book(book)), ..Default::default() };
        let credit = |count, book| {
            let credit = vec![AggregateCredit { id: String::new(), query: Some(risk(book)) }; count];
            let query = Some(AggregateQuery { credit, ..Default::default() });
            Work::Aggregate(ComputeAggregateRequest { query, priority: 0 })
        };
        let columns = vec![CountColumn { id: "n".to_owned(), values: (0..4100).collect() }; 3];
        let fit =
            FitCountsRequest { query: Some(CountsFitQuery { columns, ..Default::default() }), priority: 0 };
        for (jobs, work) in [
            (513, None),
            (1, Some(credit(4097, Book::default()))),
            (3, Some(credit(1, Book { loadings: vec![Default::default(); 1025], ..Default::default() }))),
            (1, Some(credit(1, Book { id: vec![String::new(); 8193], ..Default::default() }))),
            (
                1,
                Some(credit(
                    2,
                    Book { id: vec!["BOND 7".to_owned(); 900], pd: vec![0.1; 900], ..Default::default() },
                )),
            ),
            (2, Some(Work::CountsFit(fit))),
        ] {
            let wire = SubmitJobsRequest { jobs: vec![JobSpec { work, ..Default::default() }; jobs] }
                .encode_to_vec();
            let (weight, before) = (weigh(&wire).unwrap() as isize, thread_metrics());
            let _request = SubmitJobsRequest::decode(&*wire).unwrap();
            let taken = (thread_metrics() - before).allocated_bytes;
            assert!((taken..3 * taken).contains(&weight), "{weight} for {taken}");
        }
    }

    #[test]
    fn long_lists_and_broken_messages_are_refused() {
        let refusal = weigh(&b"\x0a\x00".repeat(500_000)).unwrap_err();
        assert_eq!(
            refusal.message(),
            "jobs has 500000 entries and the limit is 1000; give fewer in one call"
        );
        // The second claims more for a job's work than the job has.
        for broken in [&b"\x0a\x05\x00"[..], b"\x0a\x02\x1a\x02\x0a\x00", b"\x0a", b"\x00"] {
            assert!(weigh(broken).unwrap_err().message().contains("not a message of this RPC"));
        }
    }
}
