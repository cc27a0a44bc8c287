//! Between streams and single messages, for callers that cannot stream.

use crate::Call;
use lossfold_api::Answer;
use lossfold_api::v1::risk_event::Kind;
use lossfold_api::v1::store_live_book_request::Positions;
use lossfold_api::v1::{
    RiskEvent, StoreBookRequest, StoreLiveBookRequest, UploadBookRequest, UploadLiveBookRequest,
    upload_book_request, upload_live_book_request,
};
use prost::Message;
use tokio_stream::{Stream, StreamExt};
use tonic::Status;

/// Many small messages with a text each take about so many times their encoded size.
const UNPACKED: u64 = 3;

/// Puts an answer together, and counts it against the limit on memory.
pub async fn gather(
    mut events: impl Stream<Item = Result<RiskEvent, Status>> + Unpin,
    call: &Call,
) -> Result<Answer, Status> {
    let (mut answer, mut bytes) = (Answer::default(), 0);
    while let Some(event) = events.try_next().await? {
        if !matches!(event.kind, Some(Kind::Progress(_) | Kind::Estimate(_))) {
            bytes += UNPACKED * event.encoded_len() as u64;
            call.account.grow_to(bytes)?;
            answer.extend([event]);
        }
    }
    Ok(answer)
}

fn count(rows: usize) -> u32 {
    rows.try_into().unwrap_or(u32::MAX)
}

pub fn parts_of_book(StoreBookRequest { book }: StoreBookRequest) -> Vec<UploadBookRequest> {
    use upload_book_request::Part;
    let book = book.unwrap_or_default();
    let end = Part::RowCount(count(book.row_count()));
    [Part::Rows(book), end].map(|part| UploadBookRequest { part: Some(part) }).into()
}

pub fn parts_of_live_book(
    StoreLiveBookRequest { header, positions }: StoreLiveBookRequest,
) -> Vec<UploadLiveBookRequest> {
    use upload_live_book_request::Part;
    let (len, rows) = match positions.unwrap_or(Positions::Rows(Default::default())) {
        Positions::Rows(book) => (book.row_count(), Part::Rows(book)),
        Positions::DrcRows(book) => (book.row_count(), Part::DrcRows(book)),
    };
    let parts = [Part::Header(header.unwrap_or_default()), rows, Part::RowCount(count(len))];
    parts.map(|part| UploadLiveBookRequest { part: Some(part) }).into()
}
