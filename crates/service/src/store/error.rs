//! Why a store cannot do its work.

use super::FORMAT_VERSION;

#[derive(Clone, Debug, thiserror::Error)]
pub enum StoreError {
    #[error("the store is damaged ({0}); restore it from a backup, or move it away to start afresh")]
    Damaged(String),
    #[error("the disk of the store is full ({0}); delete books, or free some space")]
    Full(String),
    #[error(
        "the store has format version {0} and this lossfold reads {FORMAT_VERSION}; use the version that wrote it, or a later one"
    )]
    Version(u32),
    #[error("the store cannot be used: {0}")]
    Unusable(String),
    /// A setting names something that cannot be used.
    #[error("{0}")]
    Setting(String),
}
