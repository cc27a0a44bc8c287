//! What a store keeps of a live book: a record for each version, the rows of each upload, and the grants.

use crate::Caller;
use crate::stream::Responses;
use lossfold_api::v1::{self, Grant, UploadLiveBookRequest};
use tonic::Status;

/// A live book's owner and name.
#[derive(Clone, Debug)]
pub struct Shelf {
    pub owner: Caller,
    pub name: String,
}

/// One version. It is written once.
#[derive(Clone, PartialEq, prost::Message)]
pub struct Version {
    #[prost(uint32, tag = "1")]
    pub number: u32,
    #[prost(string, tag = "2")]
    pub name: String,
    /// The number of the upload that it stems from, which may be its own, and the id of that upload's rows.
    #[prost(uint32, tag = "3")]
    pub upload: u32,
    #[prost(string, tag = "4")]
    pub rows: String,
    #[prost(message, required, tag = "5")]
    pub time: pbjson_types::Timestamp,
    #[prost(uint32, tag = "6")]
    pub row_count: u32,
    #[prost(bool, tag = "7")]
    pub trading: bool,
    #[prost(string, tag = "8")]
    pub as_of: String,
    /// What it takes of the owner's stored bytes.
    #[prost(uint64, tag = "9")]
    pub size_bytes: u64,
    /// Of an upload: the number of the one before, or 0, and the names of its labels.
    #[prost(uint32, tag = "10")]
    pub earlier_upload: u32,
    #[prost(string, repeated, tag = "11")]
    pub labels: Vec<String>,
    /// Of a fill: its complete trades, of one kind or the other.
    #[prost(message, optional, tag = "12")]
    pub trades: Option<v1::Trades>,
    #[prost(message, optional, tag = "13")]
    pub drc_trades: Option<v1::DrcTrades>,
    /// With a request id: the hash of that and its caller, and the hash of the trades as they were sent.
    #[prost(bytes = "vec", tag = "14")]
    pub request: Vec<u8>,
    #[prost(bytes = "vec", tag = "15")]
    pub fingerprint: Vec<u8>,
    /// Of an upload: the approach in its header, which can then be told without loading the rows.
    #[prost(string, tag = "16")]
    pub approach: String,
}

impl Version {
    /// An upload's record, as the one after `last`.
    pub fn following(&self, last: Option<&Self>) -> Self {
        let number = last.map_or(0, |last| last.number) + 1;
        Self { number, upload: number, earlier_upload: last.map_or(0, |last| last.upload), ..self.clone() }
    }
}

#[tonic::async_trait]
pub trait LiveStore: Send + Sync {
    /// The names of an owner's books, in any order.
    async fn names(&self, owner: &Caller) -> Result<Vec<String>, Status>;

    async fn last(&self, shelf: &Shelf) -> Result<Option<Version>, Status>;

    async fn version(&self, shelf: &Shelf, number: u32) -> Result<Option<Version>, Status>;

    /// Stores the parts of an upload and then its record, [`Version::following`] whatever is the last by then.
    async fn upload(
        &self,
        shelf: &Shelf,
        upload: Version,
        parts: Vec<UploadLiveBookRequest>,
    ) -> Result<Version, Status>;

    /// False, and nothing is written, unless it follows the last version.
    async fn append(&self, shelf: &Shelf, fill: Version) -> Result<bool, Status>;

    async fn parts(&self, shelf: &Shelf, rows: &str) -> Result<Responses<UploadLiveBookRequest>, Status>;

    /// Removes the versions before this one, with their rows.
    async fn remove_before(&self, shelf: &Shelf, number: u32) -> Result<(), Status>;

    async fn grant(&self, shelf: &Shelf, caller: &Caller) -> Result<Option<Grant>, Status>;

    async fn grants(&self, shelf: &Shelf) -> Result<Vec<Grant>, Status>;

    /// Replaces or removes that caller's.
    async fn set_grant(&self, shelf: &Shelf, caller: &str, grant: Option<Grant>) -> Result<(), Status>;
}
