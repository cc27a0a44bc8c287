//! A book with a query that has been checked against it. Solvers take nothing else.

use crate::book::Book;
use crate::measure::{Answer, Tails};
use crate::query::{Layer, Query, Tranche};
use lossfold_run::{Monitor, Pieces, Unwatched, Violations};

/// Follows the computation of a single book more closely than a [`Monitor`] does.
pub trait Observer: Monitor {
    /// Where large passes can be shared with other machines that run the same computation.
    fn pieces(&self) -> Option<&dyn Pieces> {
        None
    }

    /// An answer on the way that is better than the one before. It has no pmf or attribution.
    fn estimate(&self, _answer: &Answer) {}
}

impl Observer for Unwatched {}

pub struct Problem<'a> {
    pub book: &'a Book,
    pub query: Query,
    pub(crate) tails: Tails,
    /// Those of the tranches. Their ends have been added to the losses of `cdf_at`.
    pub layers: Vec<Layer>,
    /// Being private, it also keeps other modules from building a problem without the checks.
    observer: &'a dyn Observer,
}

impl<'a> Problem<'a> {
    pub fn new(book: &'a Book, query: &Query) -> Result<Self, Violations> {
        query.check(book)?;
        let tails = Tails::new(query.confidences(), query.smoothing());
        // Draws are made from the pmf.
        let mut query = Query { pmf: query.pmf || query.draws > 0, ..query.clone() };
        let layers = Tranche::layers(&query.tranches, book)?;
        query.cdf_at.extend(layers.iter().flat_map(|layer| [layer.attachment, layer.detachment]));
        Ok(Self { book, query, tails, layers, observer: &Unwatched })
    }

    pub fn observed_by(self, observer: &'a dyn Observer) -> Self {
        Self { observer, ..self }
    }

    /// Passes on an answer that is not yet the last.
    pub fn tell(&self, estimate: &Answer) {
        if estimate.check().is_ok() {
            let cdf = estimate.cdf.iter().copied().take(self.own_points()).collect();
            self.observer.estimate(&Answer { cdf, ..estimate.clone() });
        }
    }

    /// How many losses of `cdf_at` the query itself asked for.
    pub fn own_points(&self) -> usize {
        self.query.cdf_at.len() - 2 * self.layers.len()
    }

    /// Whether more of the law is read than its tails.
    pub fn needs_body(&self) -> bool {
        self.query.pmf || !self.query.cdf_at.is_empty()
    }
}
