//! Gives what is stored under a name with a byte-order mark to the caller of that name without it.

use super::file::File;
use super::records::{Read, Table};
use crate::store::{MARK, StoreError};

const OWNED: [Table; 6] =
    [Table::Books, Table::BookRows, Table::Jobs, Table::JobSpecs, Table::JobChunks, Table::RequestIds];

pub fn adopt(file: &File) -> Result<(), StoreError> {
    let (first, mut keys, mut endings) = (MARK.to_string(), Vec::new(), Vec::new());
    file.read(|reader| {
        for table in OWNED {
            reader.scan(table, (&first, "", 0), |(caller, id, place), (): ()| {
                keys.extend(
                    caller.starts_with(MARK).then(|| (table, caller.to_owned(), id.to_owned(), place)),
                );
                caller.starts_with(MARK)
            })?;
        }
        reader.scan(Table::Endings, ("", "", 0), |(_, key, _), caller: String| {
            endings.extend(caller.strip_prefix(MARK).map(|caller| (key.to_owned(), caller.to_owned())));
            !keys.is_empty()
        })
    })?;
    if keys.is_empty() {
        return Ok(());
    }
    let adopted = file.write(|writer| {
        // Of a book or a request id that both have, the unmarked caller's own is kept.
        let mut taken = Vec::new();
        for (table, caller, id, _) in &keys {
            let own = (&caller[MARK.len_utf8()..], id.as_str(), 0);
            taken.push(writer.get::<()>(*table, own)?.is_some());
        }
        for ((table, caller, id, place), taken) in keys.iter().zip(taken) {
            let to = (!taken).then(|| (&caller[MARK.len_utf8()..], id.as_str(), *place));
            writer.rename(*table, (caller, id, *place), to)?;
        }
        endings.iter().try_for_each(|(key, caller)| writer.put(Table::Endings, ("", key, 0), caller))
    });
    // With no room for it, this is left for a later start.
    adopted.or_else(|error| if let StoreError::Full(_) = error { Ok(()) } else { Err(error) })
}
