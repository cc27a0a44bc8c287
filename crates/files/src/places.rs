//! Where the columns of a book, or of trades, are in a sheet.

use crate::book::Context;
use crate::further::{self, Use};
use crate::heading::same;
use crate::number::Written;
use crate::remarks::quoted;
use crate::sheet::Sheet;
use crate::{limits, migration};
use std::collections::HashSet;

const RENAME: &str = "name another heading with --column";

/// Which of the columns that are not the model's to read.
#[derive(Clone, Copy)]
pub enum Labels<'a> {
    /// These. A book must have them, and trades may.
    Only(&'a [&'a str]),
    /// For a book that is stored, and so may meet any model: these, or else all.
    Stored(Option<&'a [&'a str]>),
}

pub struct Loading {
    /// What follows `beta_`.
    pub name: String,
    pub beta: usize,
    pub factor: Option<usize>,
}

#[derive(Default)]
pub struct Places {
    pub id: Option<usize>,
    pub obligor: Option<usize>,
    pub loss: Option<usize>,
    pub exposure: Option<usize>,
    /// With `has_recoveries`, it holds one less each LGD.
    pub lgd: Option<usize>,
    pub has_recoveries: bool,
    pub pd: Option<usize>,
    pub rating: Option<usize>,
    pub rho: Option<usize>,
    pub lgd_sd: Option<usize>,
    pub lgd_rho: Option<usize>,
    pub coupon: Option<usize>,
    pub maturity: Option<usize>,
    pub states: Vec<(String, usize)>,
    pub loadings: Vec<Loading>,
    pub labels: Vec<(String, usize)>,
    pub remove: Option<usize>,
    pub candidate: Option<usize>,
    trades: bool,
    /// The labels that the user asked for, whose headings therefore need no second look.
    pub asked_for: Vec<usize>,
}

impl Places {
    pub fn find(sheet: &mut Sheet, labels: Labels, trades: bool, context: &Context) -> Self {
        let states = migration::state_columns(sheet, &context.states);
        let [id, obligor, loss, exposure, lgd, pd, rho] =
            ["id", "obligor", "loss", "exposure", "lgd", "pd", "rho"].map(|name| sheet.column(name));
        let [remove, candidate] =
            ["remove", "candidate"].map(|name| trades.then(|| sheet.column(name)).flatten());
        let lone_lgd = lgd.filter(|_| exposure.is_none());
        if let Some(lgd) = lone_lgd.filter(|_| loss.is_some()) {
            let lgd = quoted(&sheet.headings[lgd].text);
            sheet.warnings.add(format_args!("the loss column is lost in full on default, and the LGD is not used; give its heading with --column exposure=HEADING if it is the exposure, or --column label={lgd} if it is the loss"));
        }
        let lacks_lgd = exposure.is_some() && lgd.or(loss).is_none() && states.is_empty();
        if context.lgd.is_some() && !lacks_lgd && !trades {
            sheet.faults.add("one LGD for all rows needs exposures alone, with no loss or lgd column; leave out those columns or that LGD");
        }
        let recovery =
            (lacks_lgd && context.lgd.is_none()).then(|| further::claim(sheet, further::RECOVERY)).flatten();
        let has_lgd = lgd.or(recovery).is_some() || (lacks_lgd && context.lgd.is_some());
        let counts_alone =
            loss.is_some() && context.uses.iter().any(|own| matches!(own, Use::Capital | Use::Tranche));
        let (exposure, lgd) =
            (exposure.filter(|_| has_lgd || counts_alone), lgd.or(recovery).filter(|_| exposure.is_some()));
        let migrates = !(states.is_empty() && context.states.is_empty());
        // A stored book may be given a transition matrix later.
        let is_stored = matches!(labels, Labels::Stored(_));
        let rating = if pd.is_none() || migrates || is_stored { sheet.column("rating") } else { None };
        let [lgd_sd, lgd_rho] = ["lgd_sd", "lgd_rho"].map(|name| sheet.column(name));
        // One without PDs may be valued with curves then. In any other, these two are labels.
        let may_be_bonds = is_stored && pd.is_none() && rating.and(exposure).is_some() && states.is_empty();
        let terms =
            (context.bonds || may_be_bonds).then(|| sheet.column("coupon").zip(sheet.column("maturity")));
        let (coupon, maturity) = terms.flatten().unzip();
        if loss.or(exposure).or(remove).is_none() && states.is_empty() && !migrates {
            let name = if lone_lgd.is_some() { "exposure" } else { "loss" };
            let or_flag = if lacks_lgd { ", or give one LGD for all rows with --lgd" } else { "" };
            sheet.lacks(
                "a loss column, or exposure and lgd columns",
                &format!("{RENAME} {name}=HEADING{or_flag}"),
            );
        }
        // A trade may take its PD from its obligor, or from the position that it replaces.
        if pd.or(rating).or(remove).or(obligor.or(id).filter(|_| trades)).is_none() {
            sheet.lacks("a pd or a rating column", &format!("{RENAME} pd=HEADING"));
        }
        sheet.paths.extend(
            states.iter().enumerate().map(|(place, state)| (state.1, format!("state_losses[{place}].loss"))),
        );
        let loadings = loadings(sheet);
        let mut places = Self {
            id,
            obligor,
            loss,
            exposure,
            lgd,
            has_recoveries: recovery.is_some(),
            pd,
            rating,
            rho,
            lgd_sd,
            lgd_rho,
            coupon,
            maturity,
            states,
            loadings,
            labels: Vec::new(),
            remove,
            candidate,
            trades,
            asked_for: Vec::new(),
        };
        let class =
            context.uses.contains(&Use::Capital).then(|| further::claim(sheet, further::CLASS)).flatten();
        places.asked_for.extend(class);
        places.labels.extend(class.map(|column| (further::CLASS.0.to_owned(), column)));
        match labels {
            Labels::Only(labels) | Labels::Stored(Some(labels)) => {
                labels.iter().for_each(|label| places.add_label(sheet, label))
            }
            Labels::Stored(None) => places.add_other_columns(sheet, &[]),
        }
        places
    }

    /// Only the columns that say whose a position is and how that name moves, and some labels.
    pub fn of_names(sheet: &mut Sheet, labels: &[&str], trades: bool) -> Self {
        let [id, obligor, rho] = ["id", "obligor", "rho"].map(|name| sheet.column(name));
        let [remove, candidate] =
            ["remove", "candidate"].map(|name| trades.then(|| sheet.column(name)).flatten());
        let mut places = Self {
            id,
            obligor,
            rho,
            remove,
            candidate,
            trades,
            loadings: loadings(sheet),
            ..Self::default()
        };
        labels.iter().for_each(|label| places.add_label(sheet, label));
        places
    }

    fn add_label(&mut self, sheet: &mut Sheet, label: &str) {
        let by_text: Vec<usize> =
            (0..sheet.headings.len()).filter(|&column| same(&sheet.headings[column].text, label)).collect();
        let found = by_text.first().copied().or_else(|| sheet.column(label));
        self.asked_for.extend(found);
        let is_new = self.labels.iter().all(|own| own.0 != label);
        self.labels.extend(found.filter(|_| is_new).map(|column| (label.to_owned(), column)));
        if by_text.len() > 1 {
            sheet.faults.add(format_args!("column {} is there twice; keep one", quoted(label)));
        } else if found.is_none() && !self.trades {
            sheet.lacks(&format!("the column {} to group by", quoted(label)), "give --group-by one of them");
        }
    }

    /// The columns in which the rows of one obligor must agree.
    pub fn of_obligor(&self) -> Vec<usize> {
        let loadings = self.loadings.iter().flat_map(|loading| [Some(loading.beta), loading.factor]);
        [self.pd, self.rating, self.rho, self.lgd_rho].into_iter().chain(loadings).flatten().collect()
    }

    /// All but the labels.
    pub fn of_model(&self) -> Vec<usize> {
        let plain = [
            self.id,
            self.obligor,
            self.loss,
            self.exposure,
            self.lgd,
            self.lgd_sd,
            self.coupon,
            self.maturity,
            self.remove,
            self.candidate,
        ];
        plain
            .into_iter()
            .flatten()
            .chain(self.states.iter().map(|state| state.1))
            .chain(self.of_obligor())
            .collect()
    }

    /// Makes a label of each column that is neither its own nor one of the `others`.
    pub fn add_other_columns(&mut self, sheet: &mut Sheet, others: &[usize]) {
        let model: HashSet<usize> =
            self.of_model().into_iter().chain(others.iter().chain(&self.asked_for).copied()).collect();
        let mut names = HashSet::new();
        for (column, heading) in sheet.headings.iter().enumerate() {
            if !model.contains(&column) && !heading.text.is_empty() {
                let name = heading.label();
                self.labels.push((name.clone(), column));
                if !names.insert(name.to_lowercase()) {
                    sheet.faults.add(format_args!("column {} is there twice; keep one", quoted(name)));
                }
            }
        }
    }

    /// Refuses unknown headings that look like one whose absence would pass unnoticed, going by the cells of
    /// the current row. Only the columns that are `needed` count.
    pub fn check_lookalikes(&self, sheet: &mut Sheet, needed: impl Fn(&str) -> bool) {
        for column in (0..sheet.headings.len()).filter(|column| !self.asked_for.contains(column)) {
            let (heading, cell) = (&sheet.headings[column], sheet.cell(column));
            let text = quoted(&heading.text);
            let meant = heading.resembles().filter(|&meant| match meant {
                _ if !needed(meant) => false,
                "obligor" => self.obligor.is_none(),
                "factor_<kind>" => !self.loadings.is_empty(),
                "remove" => self.trades && self.remove.is_none(),
                "candidate" => self.trades && self.candidate.is_none(),
                _ => cell.is_empty() || Written::new(cell).is_some(),
            });
            if let Some(meant) = meant {
                sheet.faults.add(format_args!(
                    "column {text} looks like {meant} but is not spelt so; rename it, or give --column {meant}={text} to use it or --column label={text} to leave it out"
                ));
            }
        }
    }
}

fn loadings(sheet: &mut Sheet) -> Vec<Loading> {
    let mut loadings = Vec::new();
    let members =
        |family| sheet.headings.iter().filter(|heading| heading.member_of(family).is_some()).count();
    if members("beta").max(members("factor")) > limits::FACTORS {
        sheet.faults.add(format_args!(
            "the file has more than the limit of {} beta_ or factor_ columns; merge factors",
            limits::FACTORS
        ));
        return loadings;
    }
    for (column, heading) in sheet.headings.clone().iter().enumerate() {
        if let Some(name) = heading.member_of("beta") {
            if sheet.column(&heading.name) == Some(column) {
                sheet.paths.insert(column, format!("loadings[{}].beta", loadings.len()));
                loadings.push(Loading {
                    name: name.to_owned(),
                    beta: column,
                    factor: sheet.column(&format!("factor_{name}")),
                });
            }
        } else if heading
            .member_of("factor")
            .is_some_and(|name| sheet.column(&format!("beta_{name}")).is_none())
        {
            sheet.faults.add(format_args!(
                "column {0} picks a factor but has no beta_ column of its kind beside it; add one, or give --column label={0}",
                quoted(&heading.text)
            ));
        }
    }
    loadings
}
