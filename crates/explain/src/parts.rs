//! What an explanation holds. A rise of the figure is positive.

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Explanation {
    pub before: Figure,
    pub after: Figure,
    /// The split that does not depend on an order, with the largest change first, and how it was found.
    pub changes: Vec<Change>,
    pub split: &'static str,
    /// What the positions of each group of the last level did, by its path.
    pub groups: Vec<(Vec<String>, Parts)>,
    /// What the model did beyond the names' own terms.
    pub model: f64,
    pub remainder: f64,
    pub forward: Option<Ranking>,
    pub backward: Option<Ranking>,
    pub warnings: Vec<String>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Figure {
    pub value: f64,
    pub error: Option<f64>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Change {
    pub id: String,
    pub parts: Parts,
    pub sampling_error: Option<f64>,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Ranking {
    pub steps: Vec<Change>,
    /// What the names that were not ranked did.
    pub others: f64,
}

/// A name's change by its cause.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Parts {
    pub pd: f64,
    pub loss: f64,
    pub cross: f64,
    pub opened: f64,
    pub closed: f64,
    pub correlation: f64,
}

impl Parts {
    pub fn total(&self) -> f64 {
        self.pd + self.loss + self.cross + self.opened + self.closed + self.correlation
    }

    pub fn add(&mut self, weight: f64, other: &Self) {
        self.pd += weight * other.pd;
        self.loss += weight * other.loss;
        self.cross += weight * other.cross;
        self.opened += weight * other.opened;
        self.closed += weight * other.closed;
        self.correlation += weight * other.correlation;
    }
}

impl Explanation {
    pub fn totals(&self) -> Parts {
        let mut totals = Parts::default();
        self.changes.iter().for_each(|change| totals.add(1.0, &change.parts));
        totals
    }
}
