//! What a reading needs to know of the book.

use crate::book::names::{Names, Unit};

/// In units.
#[derive(Clone, Copy, Debug)]
pub struct Extent {
    pub unit: Unit,
    /// The least and the most that can be lost.
    pub least: f64,
    pub most: f64,
    pub deviation: f64,
}

impl Extent {
    pub fn new(names: &Names, deviation: f64) -> Self {
        Self { unit: names.unit, least: names.least, most: names.most, deviation }
    }

    /// What an error at this loss is measured against.
    pub fn scale(&self, loss: f64) -> f64 {
        self.unit.magnitude(loss).max(self.deviation / 10.0)
    }
}
