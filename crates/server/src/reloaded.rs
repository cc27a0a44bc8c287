//! A value from files that are read again whenever they change.

use std::path::PathBuf;
use std::sync::{Arc, PoisonError, RwLock};
use std::time::Duration;

const LOOK_EVERY: Duration = Duration::from_secs(1);

/// Each with the setting that names it.
pub type Files = Vec<(&'static str, PathBuf)>;

pub trait FromFiles: Sized + Send + Sync + 'static {
    /// What the log calls it.
    const NAME: &str;
    /// The gauge that is 1 while the files cannot be used.
    const STALE: &str;

    fn parse(files: &Files, contents: &[Vec<u8>]) -> Result<Self, String>;
}

pub struct Reloaded<T> {
    files: Files,
    /// With a hash of the contents that it was made from.
    current: RwLock<(Arc<T>, blake3::Hash)>,
}

/// `None` if the contents have the hash that is `known`.
fn read<T: FromFiles>(
    files: &Files,
    known: Option<blake3::Hash>,
) -> Result<Option<(Arc<T>, blake3::Hash)>, String> {
    let (mut contents, mut hasher) = (Vec::new(), blake3::Hasher::new());
    for (setting, path) in files {
        let unreadable =
            |error| format!("{setting}: cannot read {}: {error}; check its path", path.display());
        hasher.update(blake3::hash(contents.push_mut(std::fs::read(path).map_err(unreadable)?)).as_bytes());
    }
    let hash = hasher.finalize();
    (known != Some(hash)).then(|| Ok((Arc::new(T::parse(files, &contents)?), hash))).transpose()
}

impl<T: FromFiles> Reloaded<T> {
    pub fn load(files: Files) -> Result<Arc<Self>, String> {
        let current = RwLock::new(read(&files, None)?.expect("no hash was known"));
        Ok(Arc::new(Self { files, current }))
    }

    pub fn get(&self) -> Arc<T> {
        self.current.read().unwrap_or_else(PoisonError::into_inner).0.clone()
    }

    fn reload(&self) -> Result<(), String> {
        let known = self.current.read().unwrap_or_else(PoisonError::into_inner).1;
        if let Some(fresh) = read(&self.files, Some(known))? {
            *self.current.write().unwrap_or_else(PoisonError::into_inner) = fresh;
            tracing::info!("reloaded the {}", T::NAME);
        }
        Ok(())
    }

    /// Files that cannot be used leave the value as it was.
    pub async fn keep_fresh(self: Arc<Self>) {
        let mut fault = None;
        loop {
            metrics::gauge!(T::STALE).set(u8::from(fault.is_some()));
            tokio::time::sleep(LOOK_EVERY).await;
            let own = self.clone();
            let Ok(reloaded) = tokio::task::spawn_blocking(move || own.reload()).await else { continue };
            if let Some(error) = reloaded.as_ref().err().filter(|&error| fault.as_ref() != Some(error)) {
                tracing::error!(error, "the earlier {} stay in force", T::NAME);
            }
            fault = reloaded.err();
        }
    }
}
