//! The internal model's charge under changed PDs, correlations, recoveries and copulas.

use crate::charge::floored;
use crate::input::Terms;
use crate::pre_trade::{Figure, Moved};
use crate::{Book, Engine, Ledger, Question, internal, limits};
use lossfold_credit::book::input::Model;
use lossfold_run::{Error, Quoted, Shown, Violations};

/// The most of an obligor's variance that a shift leaves to the factors.
const MOST_SYSTEMATIC: f64 = 0.99;

/// All that it gives applies together.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Stress {
    /// Empty for one that says what it does.
    pub id: String,
    /// A label and a value of it, if it aims at one group.
    pub aim: Option<(String, String)>,
    pub pd_scale: Option<f64>,
    pub pd_shift: Option<f64>,
    pub correlation_shift: Option<f64>,
    pub recovery_shift: Option<f64>,
    /// Empty for the model's own.
    pub copula: String,
    pub dof: Option<f64>,
    pub theta: Option<f64>,
    pub constant_positions: bool,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Stressed {
    pub id: String,
    pub charge: Moved,
}

/// A stress with the rows that it aims at. The default changes nothing.
#[derive(Default)]
pub(crate) struct Aimed {
    stress: Stress,
    /// For each row and for each obligor. They are empty if it aims at all.
    rows: Vec<bool>,
    obligors: Vec<bool>,
}

/// Those of one question, checked.
pub(crate) struct Stresses<'a> {
    book: &'a Book,
    question: &'a Question<'a>,
    /// Each with its field in the query.
    all: Vec<(String, Stress)>,
}

fn has_correlations(model: &Model) -> bool {
    model.theta.is_none()
}

impl Stress {
    /// Each of these sizes alone, up and then down, as far as the model has what they change.
    fn pack(&self, model: &Model, terms: &Terms) -> Vec<Self> {
        let plain = || Self { aim: self.aim.clone(), ..Self::default() };
        let (scale, both) = (self.pd_scale.unwrap_or(1.1), |size: f64| [Some(size), Some(-size)]);
        // As far down as up. A doubling has no such mirror, and is paired with a halving.
        let down = if scale < 2.0 { ((2.0 - scale) * 1e12).round() / 1e12 } else { scale.recip() };
        let mut all = Vec::from([scale, down].map(|own| Self { pd_scale: Some(own), ..plain() }));
        all.extend(both(self.pd_shift.unwrap_or(1e-4)).map(|pd_shift| Self { pd_shift, ..plain() }));
        let correlations =
            both(self.correlation_shift.unwrap_or(0.1)).into_iter().filter(|_| has_correlations(model));
        all.extend(correlations.map(|correlation_shift| Self { correlation_shift, ..plain() }));
        all.extend(
            both(self.recovery_shift.unwrap_or(0.1)).map(|recovery_shift| Self { recovery_shift, ..plain() }),
        );
        let (copula, dof) = match &*self.copula {
            "" if model.dof.is_some() && self.dof.is_none() => ("gaussian", None),
            "" => ("t", self.dof.or(Some(8.0))),
            own => (own, self.dof),
        };
        if has_correlations(model) || !self.copula.is_empty() {
            all.push(Self { copula: copula.to_owned(), dof, theta: self.theta, ..Self::default() });
        }
        all.extend((!terms.constant_positions).then(|| Self { constant_positions: true, ..plain() }));
        all
    }

    /// In the words of the command line.
    fn name(&self) -> String {
        let number = |name: &str, value: Option<f64>| Some(format!("{name}={}", Shown(value?)));
        let parts = [
            number("pd-scale", self.pd_scale),
            number("pd-shift", self.pd_shift),
            number("correlation-shift", self.correlation_shift),
            number("recovery-shift", self.recovery_shift),
            (!self.copula.is_empty()).then(|| format!("copula={}", self.copula)),
            number("dof", self.dof),
            number("theta", self.theta),
            self.constant_positions.then(|| "constant-positions".to_owned()),
            self.aim.as_ref().map(|(label, value)| format!("{label}={value}")),
        ];
        if self.id.is_empty() {
            Vec::from_iter(parts.into_iter().flatten()).join(",")
        } else {
            self.id.clone()
        }
    }

    fn problem(&self, model: &Model) -> Option<String> {
        let sizes = [
            ("scale of PDs", self.pd_scale, 0.0, 1e6),
            ("shift of PDs", self.pd_shift, -1.0, 1.0),
            ("shift of correlations", self.correlation_shift, -1.0, 1.0),
            ("shift of recoveries", self.recovery_shift, -1.0, 1.0),
        ];
        let outside = |&(name, size, low, high): &(&str, Option<f64>, f64, f64)| {
            let size = size.filter(|size| !(low..=high).contains(size))?;
            Some(format!("{} is no {name}; give a number from {low} to {high}, such as 0.1", Shown(size)))
        };
        let only_names = Self { id: self.id.clone(), aim: self.aim.clone(), ..Self::default() };
        let problems = [
            (*self == only_names, "it changes nothing; give it a scale, a shift or a copula"),
            (self.id.len() > 200, "its name is longer than the limit of 200 bytes; shorten it"),
            (
                self.copula.is_empty() && self.dof.or(self.theta).is_some(),
                "dof and theta belong to a copula; name it",
            ),
            (
                !self.copula.is_empty() && self.aim.is_some(),
                "a copula holds for all obligors; aim it at no group",
            ),
            (
                self.correlation_shift.is_some() && !has_correlations(model),
                "this copula has no correlations to shift; give it another theta",
            ),
        ];
        sizes
            .iter()
            .find_map(outside)
            .or_else(|| problems.iter().find(|own| own.0).map(|own| own.1.to_owned()))
    }
}

impl Aimed {
    fn new(stress: &Stress, book: &Book, field: &str) -> Result<Self, Violations> {
        let mut aimed = Self { stress: stress.clone(), ..Self::default() };
        let Some((label, value)) = &stress.aim else { return Ok(aimed) };
        let groups = book.groups(label, field)?;
        let group = groups.labels.iter().position(|own| own == value).ok_or_else(|| {
            let [label, value, example] = [label, value, &groups.labels[0]].map(|text| Quoted(text));
            Violations::one(
                field,
                format!("no position has {value} as its {label}; give one such as {example}"),
            )
        })?;
        aimed.rows = groups.of_position.iter().map(|&own| own == group).collect();
        aimed.obligors = vec![false; book.obligor_count()];
        (0..book.len()).for_each(|row| aimed.obligors[book.obligor_of(row)] |= aimed.rows[row]);
        Ok(aimed)
    }

    fn has_row(&self, row: usize) -> bool {
        self.rows.get(row) != Some(&false)
    }

    fn has_obligor(&self, obligor: usize) -> bool {
        self.obligors.get(obligor) != Some(&false)
    }

    pub fn pd(&self, obligor: usize, pd: f64) -> f64 {
        let Stress { pd_scale, pd_shift, .. } = self.stress;
        let moved = (pd * pd_scale.unwrap_or(1.0) + pd_shift.unwrap_or(0.0)).clamp(0.0, 1.0);
        if self.has_obligor(obligor) { moved } else { pd }
    }

    /// The mean and the deviation of an LGD. The deviation keeps its share of the most that the mean allows.
    pub fn lgd(&self, row: usize, mean: f64, deviation: f64) -> (f64, f64) {
        let Some(shift) = self.stress.recovery_shift.filter(|_| self.has_row(row)) else {
            return (mean, deviation);
        };
        let (moved, most) = ((mean - shift).clamp(0.0, 1.0), |mean: f64| (mean * (1.0 - mean)).sqrt());
        (moved, if deviation > 0.0 { deviation * most(moved) / most(mean) } else { 0.0 })
    }

    pub fn holds_constant(&self, row: usize) -> bool {
        self.stress.constant_positions && self.has_row(row)
    }

    /// Changes the copula and the correlations.
    pub fn change_dependence(&self, book: &Book, ledger: &mut Ledger, model: &mut Model) {
        let Stress { copula, dof, theta, correlation_shift, .. } = self.stress.clone();
        if theta.is_some() {
            // Such a copula has one factor of its own.
            (ledger.loadings, ledger.rho, model.rho, model.factors) = Default::default();
        }
        if !copula.is_empty() {
            (model.copula, model.dof, model.theta) = (copula, dof, theta);
        }
        let Some(shift) = correlation_shift else { return };
        let moved = |share: f64| (share + shift).clamp(0.0, MOST_SYSTEMATIC.max(share));
        let rows = (0..book.len()).filter(|&row| self.has_obligor(book.obligor_of(row)));
        if ledger.loadings.is_empty() {
            ledger.rho.resize(book.len(), model.rho.take().unwrap_or(0.0));
            return rows.for_each(|row| ledger.rho[row] = moved(ledger.rho[row]));
        }
        let names = model.factors.iter().flat_map(|matrix| &matrix.names).map(String::as_str);
        let places: foldhash::HashMap<&str, usize> = names.zip(0..).collect();
        for row in rows {
            let loadings = ledger.loadings.iter().filter(|column| column.beta[row] != 0.0);
            let loadings =
                Vec::from_iter(loadings.map(|own| (own.factor.get(row).unwrap_or(&own.name), own.beta[row])));
            let correlation =
                |a: &String, b: &String| match (&model.factors, places.get(&**a), places.get(&**b)) {
                    (Some(matrix), Some(a), Some(b)) => matrix.values[a * matrix.names.len() + b],
                    _ => f64::from(a == b),
                };
            let pairs = loadings.iter().flat_map(|a| loadings.iter().map(move |b| (a, b)));
            let share: f64 = pairs.map(|(a, b)| a.1 * b.1 * correlation(a.0, b.0)).sum();
            let scale = if share > 0.0 { (moved(share) / share).sqrt() } else { 1.0 };
            ledger.loadings.iter_mut().for_each(|column| column.beta[row] *= scale);
        }
    }
}

impl<'a> Stresses<'a> {
    /// The book must suit the model without them. Their faults are found before anything is computed.
    pub fn new(book: &'a Book, question: &'a Question) -> Result<Self, Violations> {
        let (count, most) = (question.stresses.len(), limits::STRESSES);
        if count > most {
            return Err(Violations::one(
                "stresses",
                format!("there are {count} and the limit is {most}; give fewer"),
            ));
        }
        let pack =
            question.supervisor_pack.iter().flat_map(|sizes| sizes.pack(question.model, &question.terms));
        let own = question
            .stresses
            .iter()
            .enumerate()
            .map(|(place, own)| (format!("stresses[{place}]"), own.clone()));
        let stresses = Self {
            book,
            question,
            all: pack.map(|own| ("supervisor_pack".to_owned(), own)).chain(own).collect(),
        };
        for (field, stress) in &stresses.all {
            if let Some(problem) = stress.problem(question.model) {
                return Err(Violations::one(field, format!("{}: {problem}", Quoted(&stress.name()))));
            } else if stress.aim.is_some() || !stress.copula.is_empty() {
                stresses.lower(field, stress)?;
            }
        }
        Ok(stresses)
    }

    pub fn count(&self) -> usize {
        self.all.len()
    }

    fn lower(&self, field: &str, stress: &Stress) -> Result<internal::Lowered, Violations> {
        let aimed = Aimed::new(stress, self.book, field)?;
        internal::lower_under(self.book, self.question.model, &self.question.terms, &aimed)
            .map_err(|faults| Violations::one(field, format!("{}: {faults}", Quoted(&stress.name()))))
    }

    /// As many as there is time for.
    pub fn charges(
        &self,
        (value, error): (f64, Option<f64>),
        engine: &Engine,
        warnings: &mut Vec<String>,
    ) -> Result<Vec<Stressed>, Error> {
        let (query, before, mut found, mut misses) =
            (engine.charge_query(), Figure { value, error }, Vec::new(), 0);
        for (done, (field, stress)) in self.all.iter().enumerate() {
            let left = self.count() - done;
            engine.progress("stresses", done as f64 / self.count() as f64)?;
            if engine.gives_up() {
                warnings.push(format!(
                    "The time limit ended before {left} of the stresses were computed, so they are left out."
                ));
                break;
            }
            let answer = engine.aside(&self.lower(field, stress)?.whole, &query, left)?;
            let (value, error) = floored(&answer.measures[0]);
            misses += usize::from(!answer.converged);
            found.push(Stressed {
                id: stress.name(),
                charge: Moved::between(before, Figure { value, error }),
            });
        }
        warnings
            .extend((misses > 0).then(|| {
                format!("{misses} of the stresses missed the tolerance. Their stated errors hold.")
            }));
        Ok(found)
    }
}
