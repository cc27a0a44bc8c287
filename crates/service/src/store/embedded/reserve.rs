//! A file that only keeps room on the disk. redb writes new pages before it frees old ones, so a deletion needs room, and
//! so does opening the store.

use std::io::Write;
use std::path::{Path, PathBuf};

const FILE_NAME: &str = "lossfold.reserve";
const MEBIBYTES: usize = 4;

pub struct Reserve(PathBuf);

impl Reserve {
    pub fn of(store: &Path) -> Self {
        Self(store.with_file_name(FILE_NAME))
    }

    /// Takes as much of the room as there is. False if some is missing.
    pub fn hold(&self) -> bool {
        let fill = || {
            let mut file = std::fs::File::options().create(true).append(true).open(&self.0)?;
            let missing = (MEBIBYTES << 20).saturating_sub(file.metadata()?.len() as usize);
            if missing > 0 {
                // A file system that compresses would keep no room for zeros.
                let mut noise = vec![0; missing];
                blake3::Hasher::new().finalize_xof().fill(&mut noise);
                file.write_all(&noise).and_then(|()| file.sync_data())?;
            }
            std::io::Result::Ok(())
        };
        fill().is_ok()
    }

    pub fn release(&self) {
        let _ = std::fs::File::create(&self.0).and_then(|emptied| emptied.sync_all());
    }
}
