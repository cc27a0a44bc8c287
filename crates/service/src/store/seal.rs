//! A stored record is a protobuf message behind a checksum of its place and its content.

use super::StoreError;
use prost::Message;

const CHECKSUM_BYTES: usize = 16;

/// The first part of a place names the kind of record.
fn checksum(place: &[&[u8]], content: &[u8]) -> [u8; CHECKSUM_BYTES] {
    let mut hasher = blake3::Hasher::new();
    for part in place.iter().chain([&content]) {
        hasher.update(&(part.len() as u64).to_le_bytes()).update(part);
    }
    *hasher.finalize().as_bytes().first_chunk().expect("a hash is longer than a checksum")
}

pub fn seal(place: &[&[u8]], message: &impl Message) -> Vec<u8> {
    let mut record = Vec::with_capacity(CHECKSUM_BYTES + message.encoded_len());
    record.resize(CHECKSUM_BYTES, 0);
    message.encode(&mut record).expect("a vector grows");
    reseal(place, &mut record);
    record
}

/// For a record whose checksum has held at another place.
pub fn reseal(place: &[&[u8]], record: &mut [u8]) {
    let (sum, content) = record.split_at_mut(CHECKSUM_BYTES);
    sum.copy_from_slice(&checksum(place, content));
}

pub fn unseal<M: Message + Default>(place: &[&[u8]], record: &[u8]) -> Result<M, StoreError> {
    let content = record.split_first_chunk().filter(|(sum, content)| **sum == checksum(place, content));
    content.and_then(|(_, content)| M::decode(content).ok()).ok_or_else(|| {
        StoreError::Damaged(format!("a record in {} fails its checksum", String::from_utf8_lossy(place[0])))
    })
}
