//! Holds back the pieces of a job until a helper comes. In a busy cluster none does.

use crate::lock;
use std::sync::Mutex;

/// The bytes of sums that may wait. A helper that misses any computes them again.
const MOST_BYTES: usize = 32 << 20;

type Piece = (String, Vec<u8>);

/// By default it holds nothing back.
#[derive(Default)]
pub struct Held(Mutex<Option<Vec<Piece>>>);

impl Held {
    pub fn until_helped() -> Self {
        Self(Mutex::new(Some(Vec::new())))
    }

    /// If the piece is to be stored now, the earlier ones to store with it.
    pub fn offer(&self, piece: &str, sums: &[u8], helped: impl FnOnce() -> bool) -> Option<Vec<Piece>> {
        // Asking for a helper takes a round trip, so it is done outside the lock.
        let alone = lock(&self.0).is_some();
        if alone
            && !helped()
            && let Some(held) = &mut *lock(&self.0)
        {
            if held.iter().map(|piece| piece.1.len()).sum::<usize>() + sums.len() <= MOST_BYTES {
                held.push((piece.to_owned(), sums.to_vec()));
            }
            return None;
        }
        Some(lock(&self.0).take().unwrap_or_default())
    }
}

#[test]
fn pieces_wait_within_the_limit_and_go_out_once() {
    let held = Held::until_helped();
    assert_eq!(held.offer("a", &[1], || false), None);
    assert_eq!(held.offer("b", &vec![2; MOST_BYTES], || false), None);
    assert_eq!(held.offer("c", &[3], || false), None);
    let earlier = vec![("a".to_owned(), vec![1]), ("c".to_owned(), vec![3])];
    assert_eq!(held.offer("d", &[4], || true), Some(earlier));
    assert_eq!(held.offer("e", &[5], || false), Some(Vec::new()));
    assert_eq!(Held::default().offer("a", &[1], || false), Some(Vec::new()));
}
