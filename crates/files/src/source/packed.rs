//! Unpacks a file that was compressed as a whole.

use super::guard::damaged;
use crate::{Meter, limits};
use bytes::Bytes;
use std::io::Read;

/// The bytes themselves, unless they are gzip's.
pub fn unpacked(bytes: &Bytes, meter: &Meter) -> Result<Bytes, String> {
    const STEP: u64 = 1 << 20;
    if !bytes.starts_with(&[0x1f, 0x8b]) {
        return Ok(bytes.clone());
    }
    let (mut packed, mut all) = (flate2::bufread::MultiGzDecoder::new(&bytes[..]), Vec::new());
    while packed.by_ref().take(STEP).read_to_end(&mut all).map_err(|cause| damaged("gzip file", cause))? > 0 {
        meter.take(2 * STEP)?;
        if all.len() as u64 > limits::FILE_BYTES {
            let most = limits::FILE_BYTES >> 30;
            return Err(format!(
                "the file unpacks to more than the limit of {most} GiB; leave out the columns that are not needed"
            ));
        }
    }
    Ok(all.into())
}
