//! Lets a server bound the memory of reading, and end it.

use std::sync::Arc;

/// Is told of each further stretch of memory, in bytes, before or just as it is taken. A refusal ends the reading.
#[derive(Clone, Default)]
pub struct Meter(Option<Arc<dyn Fn(u64) -> bool + Send + Sync>>);

impl Meter {
    pub fn new(grants: impl Fn(u64) -> bool + Send + Sync + 'static) -> Self {
        Self(Some(Arc::new(grants)))
    }

    pub(crate) fn is_on(&self) -> bool {
        self.0.is_some()
    }

    pub(crate) fn take(&self, bytes: u64) -> Result<(), String> {
        match self.0.as_ref().is_none_or(|grants| grants(bytes)) {
            true => Ok(()),
            false => Err("the reading was stopped".to_owned()),
        }
    }
}
