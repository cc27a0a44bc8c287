//! A rule set: the weights, floors and discretions of one jurisdiction, read from TOML.

use crate::Seniority;
use lossfold_run::{Quoted, Shown, Violations};
use lossfold_vocabulary::Grade;
use std::fmt::Write;
use std::ops::Deref;
use std::sync::{Arc, OnceLock};
use toml::{Table, Value};

const BUILT_IN: [(&str, &str); 4] = [
    ("basel", include_str!("../rules/basel.toml")),
    ("basel-zero-weight", include_str!("../rules/basel-zero-weight.toml")),
    ("eu", include_str!("../rules/eu.toml")),
    ("uk", include_str!("../rules/uk.toml")),
];
const FIELD: &str = "terms.rule_set";
const MOST_BYTES: usize = 64 << 10;
const NAME_BYTES: usize = 64;

/// Whose paragraphs are cited.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Base {
    Basel,
    Eu,
    Uk,
}

#[derive(Clone, Debug)]
pub struct Rules(Arc<RuleSet>);

#[derive(Debug)]
pub struct RuleSet {
    pub name: String,
    pub base: Base,
    /// Of the values alone, so that a comment or a name changes nothing.
    pub hash: String,
    pub(crate) least_maturity: f64,
    pub(crate) has_zero_weight: bool,
    /// In the order of [`Grade`].
    risk_weights: [f64; 9],
    pub(crate) lgds: Lgds,
    pub(crate) capital_ratio: f64,
    pub(crate) has_fair_value_cap: bool,
    pub(crate) has_other_bucket: bool,
    /// For other securitisations, and for those that are simple, transparent and standardised.
    pub(crate) tranche_weights: [TrancheWeights; 2],
    pub(crate) pd_floor: f64,
    pub(crate) lower_pd_floor: f64,
    pub(crate) zero_weight_pd_scale: f64,
    pub(crate) models_sovereigns: bool,
    pub(crate) fallback_lgds: Lgds,
}

#[derive(Debug)]
pub(crate) struct TrancheWeights {
    pub senior: Vec<f64>,
    pub non_senior: Vec<f64>,
    pub short_term: Vec<f64>,
    pub least_non_senior: f64,
}

/// Of covered, secured, senior and non-senior debt.
#[derive(Debug)]
pub(crate) struct Lgds([f64; 4]);

impl Lgds {
    pub fn of(&self, seniority: Seniority) -> f64 {
        match seniority {
            Seniority::Equity => 1.0,
            Seniority::JuniorSubordinated => self.0[Seniority::NonSenior as usize],
            Seniority::Covered | Seniority::Secured | Seniority::Senior | Seniority::NonSenior => {
                self.0[seniority as usize]
            }
        }
    }
}

impl Base {
    const ALL: [Self; 3] = [Self::Basel, Self::Eu, Self::Uk];

    pub fn name(self) -> &'static str {
        ["basel", "eu", "uk"][self as usize]
    }

    pub(crate) fn cite<T>(self, basel: T, eu: T) -> T {
        match self {
            Self::Basel | Self::Uk => basel,
            Self::Eu => eu,
        }
    }
}

impl Deref for Rules {
    type Target = RuleSet;

    fn deref(&self) -> &RuleSet {
        &self.0
    }
}

fn place_of(name: &str) -> Result<usize, Violations> {
    BUILT_IN.iter().position(|own| name.is_empty() || own.0 == name).ok_or_else(|| {
        let names = BUILT_IN.map(|own| own.0).join(", ");
        Violations::one("terms.rules", format!("there are no rules {}; choose from {names}", Quoted(name)))
    })
}

fn built_in(place: usize) -> Table {
    BUILT_IN[place].1.parse().expect("a test reads each")
}

impl Rules {
    /// The text of a built-in set. No name is Basel.
    pub fn text(name: &str) -> Result<&'static str, Violations> {
        Ok(BUILT_IN[place_of(name)?].1)
    }

    pub fn named(name: &str) -> Result<Self, Violations> {
        static READ: [OnceLock<Rules>; BUILT_IN.len()] = [const { OnceLock::new() }; BUILT_IN.len()];
        let place = place_of(name)?;
        Ok(READ[place].get_or_init(|| Self(RuleSet::new(built_in(place)).into())).clone())
    }

    /// A user's own set. What it leaves out is its base's, so a copy stays valid when later versions add keys.
    pub fn read(text: &str) -> Result<Self, Violations> {
        let refuse = |problem: String| Violations::one(FIELD, problem);
        if text.len() > MOST_BYTES {
            return Err(refuse(format!("it is longer than the limit of {MOST_BYTES} bytes; shorten it")));
        }
        let own: Table = text.parse().map_err(|error: toml::de::Error| {
            let before = &text.as_bytes()[..error.span().map_or(0, |span| span.start.min(text.len()))];
            let line = 1 + before.iter().filter(|&&byte| byte == b'\n').count();
            refuse(format!(
                "line {line}: {}; start from a copy that `lossfold rules` prints",
                error.message()
            ))
        })?;
        let base = own.get("base").and_then(Value::as_str);
        let base = Base::ALL.into_iter().find(|known| Some(known.name()) == base).ok_or_else(|| {
            refuse("it needs the rules that it changes; give base = \"basel\", \"eu\" or \"uk\"".to_owned())
        })?;
        let (mut table, mut faults) = (built_in(place_of(base.name())?), Violations::default());
        overlay(&mut table, own, "", &mut faults);
        faults.check()?;
        let mut set = RuleSet::new(table);
        // A filed figure must not name rules that it was not computed under.
        if Self::named(&set.name).is_ok_and(|known| known.hash != set.hash) {
            set.name += " (changed)";
        }
        Ok(Self(set.into()))
    }
}

/// Puts a user's values in place of the base's, which show what keys and types there are.
fn overlay(base: &mut Table, own: Table, above: &str, faults: &mut Violations) {
    let most = if above.starts_with("securitisation.") && above.ends_with("weight.") { 12.5 } else { 1.0 };
    let number = |value: &Value| {
        let number = value.as_float().or(value.as_integer().map(|whole| whole as f64));
        number.filter(|number| (0.0..=most).contains(number)).map(|number| Value::Float(number + 0.0))
    };
    for (key, value) in own {
        let path = format!("{above}{key}");
        let Some(known) = base.get_mut(&key) else {
            let keys = Vec::from_iter(base.keys().map(String::as_str)).join(", ");
            faults.add(FIELD, format_args!("there is no key {}; choose from {keys}", Quoted(&path)));
            continue;
        };
        let range = format!("from 0 to {}", Shown(most));
        let (read, wanted) = match (&mut *known, value) {
            (Value::Table(known), Value::Table(own)) => {
                overlay(known, own, &format!("{path}."), faults);
                continue;
            }
            (Value::Table(_), _) => (None, "a table".to_owned()),
            (Value::Boolean(_), own) => (own.is_bool().then_some(own), "true or false".to_owned()),
            (Value::String(_), own) => {
                let fits = own.as_str().is_some_and(|name| (1..=NAME_BYTES).contains(&name.len()));
                (fits.then_some(own), format!("a text of 1 to {NAME_BYTES} bytes"))
            }
            (Value::Array(known), own) => {
                let own = own.as_array().filter(|own| own.len() == known.len());
                let read = own.and_then(|own| own.iter().map(number).collect()).map(Value::Array);
                (read, format!("a list of {} numbers {range}", known.len()))
            }
            (Value::Float(_) | Value::Integer(_) | Value::Datetime(_), own) => {
                (number(&own), format!("a number {range}, such as 0.06 for 6%"))
            }
        };
        match read {
            Some(read) => *known = read,
            None => {
                faults.add(FIELD, format_args!("the value of {} does not fit; give {wanted}", Quoted(&path)))
            }
        }
    }
}

/// One line for each value, in the order of the keys.
fn spell(table: &Table, above: &str, text: &mut String) {
    let mut entries = Vec::from_iter(table.iter().filter(|entry| entry.0 != "name"));
    entries.sort_by_key(|entry| entry.0);
    for (key, value) in entries {
        let shown = match value {
            Value::Table(inner) => {
                spell(inner, &format!("{above}{key}."), text);
                continue;
            }
            Value::String(own) => own.clone(),
            Value::Boolean(own) => own.to_string(),
            _ => Vec::from_iter(numbers(value).iter().map(f64::to_string)).join(" "),
        };
        _ = writeln!(text, "{above}{key}={shown}");
    }
}

fn numbers(value: &Value) -> Vec<f64> {
    value
        .as_array()
        .map_or(std::slice::from_ref(value), Vec::as_slice)
        .iter()
        .filter_map(Value::as_float)
        .collect()
}

impl RuleSet {
    /// The table has every key, with a value of the right type.
    fn new(table: Table) -> Self {
        let mut spelt = String::new();
        spell(&table, "", &mut spelt);
        let top = Value::Table(table);
        let at = |path: &str| path.split('.').fold(&top, |value, key| &value[key]);
        let (number, truth) =
            (|path: &str| numbers(at(path))[0], |path: &str| at(path).as_bool() == Some(true));
        let lgds = |part: &str| {
            Lgds(
                ["covered", "secured", "senior", "non-senior"]
                    .map(|key| number(&format!("{part}.lgd.{key}"))),
            )
        };
        let tranche_weights = |part: &str| {
            let list = |key: &str| numbers(at(&format!("securitisation.{part}.{key}")));
            TrancheWeights {
                senior: list("senior"),
                non_senior: list("non-senior"),
                short_term: list("short-term"),
                least_non_senior: list("least-non-senior")[0],
            }
        };
        let grades = ["AAA", "AA", "A", "BBB", "BB", "B", "CCC", "unrated", "defaulted"];
        Self {
            name: at("name").as_str().unwrap_or_default().to_owned(),
            base: Base::ALL
                .into_iter()
                .find(|base| at("base").as_str() == Some(base.name()))
                .expect("it was checked"),
            hash: blake3::hash(spelt.as_bytes()).to_string(),
            least_maturity: number("standardised.least-maturity"),
            has_zero_weight: truth("standardised.zero-weight"),
            risk_weights: grades.map(|grade| number(&format!("standardised.risk-weight.{grade}"))),
            lgds: lgds("standardised"),
            capital_ratio: number("securitisation.capital-ratio"),
            has_fair_value_cap: truth("securitisation.fair-value-cap"),
            has_other_bucket: truth("securitisation.other-bucket"),
            tranche_weights: ["risk-weight", "sts-risk-weight"].map(tranche_weights),
            pd_floor: number("internal.pd-floor"),
            lower_pd_floor: number("internal.lower-pd-floor"),
            zero_weight_pd_scale: number("internal.zero-weight-pd-scale"),
            models_sovereigns: truth("internal.sovereigns"),
            fallback_lgds: lgds("internal"),
        }
    }

    pub(crate) fn risk_weight(&self, grade: Grade) -> f64 {
        self.risk_weights[grade as usize]
    }

    /// Whether a credit risk weight of 0 changes any figure.
    pub(crate) fn uses_zero_weight(&self) -> bool {
        self.has_zero_weight || self.lower_pd_floor != self.pd_floor || self.zero_weight_pd_scale != 1.0
    }
}

#[test]
fn a_printed_set_reads_back_as_itself_and_has_the_keys_of_the_others() {
    let mut hashes = std::collections::HashSet::new();
    for (name, text) in BUILT_IN {
        let (known, copy) = (Rules::named(name).unwrap(), Rules::read(text).unwrap());
        assert_eq!((&*known.name, &*copy.name, &known.hash), (name, name, &copy.hash));
        assert!(hashes.insert(known.hash.clone()));
    }
}
