//! Which column a heading names, and in what unit.

use crate::drc;
use crate::migration::state_in;
use crate::unit::{Unit, rates_in, words};
use std::str::FromStr;

/// A column's name, and the usual other names for it with only their letters and digits.
pub type Names = (&'static str, &'static [&'static str]);

/// A name that could as well head a label, such as "issuer" or "notional", is left to `--column`.
const COLUMNS: [Names; 14] = [
    ("id", &["identifier", "positionid", "tradeid", "dealid", "loanid", "facilityid"]),
    ("obligor", &["obligorid", "obligorname"]),
    ("loss", &["lossamount", "lossondefault", "lossatdefault", "jumptodefault", "jtd"]),
    ("exposure", &["ead", "exposureatdefault", "exposureamount"]),
    ("lgd", &["lossgivendefault"]),
    (
        "pd",
        &[
            "probabilityofdefault",
            "defaultprobability",
            "probofdefault",
            "defaultprob",
            "pd1y",
            "1ypd",
            "oneyearpd",
        ],
    ),
    ("rating", &["creditrating"]),
    ("rho", &["ρ", "correlation", "assetcorrelation"]),
    ("lgd_sd", &["lgdstd", "lgdstdev", "lgddeviation", "lgdstandarddeviation"]),
    ("lgd_rho", &["lgdcorrelation"]),
    ("coupon", &["couponrate"]),
    ("maturity", &[]),
    ("remove", &[]),
    ("candidate", &[]),
];
/// Columns of these kinds are named after a factor, as in `beta_region`.
const FAMILIES: [&str; 2] = ["beta", "factor"];
/// What `--column` calls a column that is no part of the model.
pub const LABEL: &str = "label";

/// The user's word that the column `name` has this heading.
#[derive(Clone, Debug)]
pub struct Renaming {
    pub name: String,
    pub heading: String,
}

impl FromStr for Renaming {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let (name, heading) = text.split_once('=').ok_or("give a column and its heading, such as pd=Risk")?;
        let lower = name.trim().to_lowercase();
        let known = lower == LABEL
            || COLUMNS
                .iter()
                .chain(&drc::COLUMNS)
                .chain(&drc::LIMIT_COLUMNS)
                .chain(&drc::RATE_COLUMNS)
                .chain(&crate::extract::COLUMNS)
                .chain(&crate::further::COLUMNS)
                .any(|column| column.0 == lower);
        let name = if known { Some(lower) } else { family_member(name.trim()) };
        let name = name.or_else(|| Some(format!("loss_{}", state_in(text.split_once('=')?.0.trim())?)));
        let name = name.ok_or(
            "the name before = must be id, obligor, loss, exposure, lgd, lgd_sd, lgd_rho, coupon, maturity, loss_<state>, pd, rating, rho, beta_<factor>, factor_<kind>, recovery, pool_size, remove, candidate, label, or a column of another command, such as notional or income",
        )?;
        Ok(Self { name, heading: heading.trim().to_owned() })
    }
}

impl Renaming {
    pub fn fits(&self, heading: &str) -> bool {
        same(&self.heading, heading)
    }
}

/// Whether two texts differ in letter case at most.
pub fn same(a: &str, b: &str) -> bool {
    a.chars().flat_map(char::to_lowercase).eq(b.chars().flat_map(char::to_lowercase))
}

/// How a heading came by its name. Of two with one name, the later kind wins.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Claim {
    #[default]
    None,
    Alias,
    NameAndUnit,
    Name,
    Renamed,
}

#[derive(Clone, Default)]
pub struct Heading {
    pub text: String,
    /// Empty for a heading that is not known.
    pub name: String,
    pub claim: Claim,
    pub unit: Unit,
}

impl Heading {
    pub fn new(text: &str, renamings: &[Renaming]) -> Self {
        Self::among(text, renamings, &COLUMNS)
    }

    /// For a kind of file that has other columns than a book.
    pub fn among(text: &str, renamings: &[Renaming], columns: &[Names]) -> Self {
        let named =
            |name: &str, claim, unit| Self { text: text.to_owned(), name: name.to_owned(), claim, unit };
        if let Some(renaming) = renamings.iter().find(|renaming| renaming.fits(text)) {
            let mut unit = Unit::default();
            words(text).iter().for_each(|word| _ = unit.absorb(word));
            // In a free heading, a word such as "k" or "EUR" may as well be a factor's name.
            let is_money = ["loss", "exposure", "limit", "mtm", "income", "cost"]
                .iter()
                .chain(&drc::MONEY)
                .any(|&name| name == renaming.name);
            let money = if is_money { unit } else { Unit::default() };
            return named(&renaming.name, Claim::Renamed, Unit { power: rates_in(text).pop(), ..money });
        }
        let (stem, unit) = without_rate(text);
        if let Some(name) = family_member(stem) {
            return named(&name, Claim::Name, unit);
        }
        let (mut words, mut unit) = (words(text), Unit::default());
        loop {
            if let Some((name, claim)) = look_up(&words.concat(), columns) {
                return named(
                    name,
                    if unit == Unit::default() { claim } else { claim.min(Claim::NameAndUnit) },
                    unit,
                );
            }
            if !words.pop().is_some_and(|word| words.len() < 12 && unit.absorb(&word)) {
                return named("", Claim::None, Unit::default());
            }
        }
    }

    /// Of a column that no file has.
    pub fn added(name: &str) -> Self {
        Self { text: name.to_owned(), name: name.to_owned(), claim: Claim::Renamed, unit: Unit::default() }
    }

    /// What it is called as a label. One that was renamed has its new name, and a coupon beside a PD has the name that
    /// it would have as a column of the model.
    pub fn label(&self) -> &String {
        let is_renamed = self.claim == Claim::Renamed && self.name != LABEL;
        if is_renamed || same(&self.text, &self.name) { &self.name } else { &self.text }
    }

    /// What follows `beta_` or `factor_`.
    pub fn member_of(&self, family: &str) -> Option<&str> {
        self.name.strip_prefix(family)?.strip_prefix('_')
    }

    /// The column that an unknown heading may have been meant as, of those whose absence would pass
    /// unnoticed.
    pub fn resembles(&self) -> Option<&'static str> {
        let words = words(&self.text);
        let (first, last) = (words.first().filter(|_| self.claim == Claim::None)?, words.last()?);
        let near = |word: &str, name: &str| word.len() < 20 && strsim::osa_distance(word, name) <= 1;
        let has = |names: &[&str]| words.iter().any(|word| names.iter().any(|name| word.starts_with(name)));
        if first == "lgd" && (near(last, "sd") || near(last, "std") || has(&["vol", "sigma", "dev"])) {
            Some("lgd_sd")
        } else if first == "lgd" && (near(last, "rho") || has(&["corr"])) {
            Some("lgd_rho")
        } else if near(first, "beta") || has(&["beta", "β", "loading"]) {
            Some("beta_<factor>")
        } else if near(first, "rho")
            || last == "rho"
            || has(&["correl"])
            || last == "corr"
            || near(last, "correlation")
        {
            Some("rho")
        } else if near(&words.concat(), "obligor") {
            Some("obligor")
        } else if near(first, "remove") || ["removal", "delete"].contains(&&**first) {
            Some("remove")
        } else if near(first, "candidate") {
            Some("candidate")
        } else {
            (near(first, "factor") && words.len() > 1).then_some("factor_<kind>")
        }
    }
}

/// A name may stand with another in brackets, as in "Exposure at default (EAD)".
fn look_up(key: &str, columns: &[Names]) -> Option<(&'static str, Claim)> {
    columns.iter().find_map(|&(name, aliases)| {
        if name.bytes().filter(|&byte| byte != b'_').eq(key.bytes()) {
            return Some((name, Claim::Name));
        }
        let mut rests =
            aliases.iter().flat_map(|alias| [key.strip_prefix(alias), key.strip_suffix(alias)]).flatten();
        rests
            .any(|rest| rest.is_empty() || rest == name || aliases.contains(&rest))
            .then_some((name, Claim::Alias))
    })
}

/// `beta_Region` for "BETA Region", "beta-Region" or "Beta (Region)".
fn family_member(text: &str) -> Option<String> {
    let (family, member) = text.split_once(['_', ' ', '-', '.', ':'])?;
    let family = FAMILIES.into_iter().find(|known| known.eq_ignore_ascii_case(family))?;
    let member = member.trim();
    let member = member.strip_prefix('(').and_then(|member| member.strip_suffix(')')).unwrap_or(member);
    // "Factor loading" names no factor.
    let vague = family == "factor" && same(member, "loading");
    (!member.is_empty() && !vague).then(|| format!("{family}_{member}"))
}

/// A free name without the rate that ends it, as in "Europe (%)" or "Europe %".
pub fn without_rate(text: &str) -> (&str, Unit) {
    let start = if text.ends_with([')', ']']) {
        text.rfind(['(', '['])
    } else {
        text.strip_suffix('%').map(str::len)
    };
    let split = start.and_then(|at| Some((text[..at].trim_end(), Unit::of(&text[at..])?)));
    split.filter(|(_, unit)| unit.power.is_some()).unwrap_or((text, Unit::default()))
}
