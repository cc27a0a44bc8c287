//! Pages of a list. A token stands for the last entry that was looked at, and has the form of an id.

use crate::status;
use tonic::Status;

pub fn page_size(asked: u32) -> usize {
    if asked == 0 { 100 } else { asked.min(1000) as usize }
}

/// Whether it has the form of a job's or a book's id.
pub fn is_id(text: &str) -> bool {
    matches!(text.len(), 36 | 64) && text.bytes().all(|byte| byte.is_ascii_hexdigit() || byte == b'-')
}

pub fn check_token(token: &str) -> Result<(), Status> {
    if token.is_empty() || is_id(token) {
        Ok(())
    } else {
        Err(status::bad_field(
            "page_token",
            "this is no page token; give the next_page_token of the page before, or none",
        ))
    }
}
