//! A slice of a book's loss, as the market writes it.

use crate::book::Book;
use crate::limits;
use lossfold_run::{Quoted, Shown, Violations};

/// Equal amounts that come from a product may differ by this share.
const ROUNDING: f64 = 1e-12;
/// Points up to 100 that lie below this share of the mean loss were not meant as money.
const THINNEST: f64 = 0.2;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Tranche {
    /// From the attachment to the detachment, in percent of the long exposure.
    Percent(f64, f64),
    Money(f64, f64),
    /// The loss of the n-th default among equal names.
    NthToDefault(u32),
    /// One of the others, once it has been checked against the book.
    Checked(Layer),
}

/// A tranche of one book, in money.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Layer {
    pub attachment: f64,
    pub detachment: f64,
    /// What its premium is paid on. An n-th-to-default pays on the whole exposure of a name, and loses only a part.
    pub notional: f64,
}

impl Tranche {
    /// From texts such as 3-6%, 500000-2e6 and 2nd.
    pub fn all_named(texts: &[String]) -> Result<Vec<Self>, Violations> {
        if texts.len() > limits::TRANCHES {
            let problem = format!(
                "{} tranches were given and the limit is {}; ask for fewer",
                texts.len(),
                limits::TRANCHES
            );
            return Err(Violations::one("tranches", problem));
        }
        let named = |(place, text): (usize, &String)| {
            Self::named(text).ok_or_else(|| {
                let remedy = "give two rising points in percent such as 3-6%, or in money such as 1e6-5e6, or an ordinal such as 2nd";
                Violations::one(&format!("tranches[{place}]"), format!("{} is no tranche; {remedy}", Quoted(text)))
            })
        };
        texts.iter().enumerate().map(named).collect()
    }

    fn named(text: &str) -> Option<Self> {
        let text = text.trim();
        let ordinal = text.strip_suffix("-to-default").unwrap_or(text);
        if let Some(number) = ["st", "nd", "rd", "th"].iter().find_map(|end| ordinal.strip_suffix(end)) {
            return number.parse().ok().filter(|&number| number > 0).map(Self::NthToDefault);
        }
        let is_percent = text.ends_with('%');
        let point = |text: &str| {
            let digits = if is_percent { text.trim().trim_end_matches('%') } else { text };
            digits
                .trim()
                .parse::<f64>()
                .ok()
                .filter(|point| (0.0..=if is_percent { 100.0 } else { 1e30 }).contains(point))
        };
        let (low, high) =
            text.match_indices('-').find_map(|(at, _)| point(&text[..at]).zip(point(&text[at + 1..])))?;
        (low < high).then_some(if is_percent { Self::Percent(low, high) } else { Self::Money(low, high) })
    }

    /// The layers of several on one book.
    pub fn layers(tranches: &[Self], book: &Book) -> Result<Vec<Layer>, Violations> {
        let mean_loss = || book.losses.iter().map(|loss| loss.abs()).sum::<f64>() / book.losses.len() as f64;
        let layer = |(place, tranche): (usize, &Self)| {
            let refusal = |problem: String| Violations::one(&format!("tranches[{place}]"), problem);
            let between = |attachment: f64, detachment: f64| Layer {
                attachment,
                detachment,
                notional: detachment - attachment,
            };
            match *tranche {
                Self::Checked(layer) => Ok(layer),
                Self::Money(_, high) if high <= 100.0 && high < THINNEST * mean_loss() => {
                    Err(refusal(format!(
                        "it ends at {} in money, which is far below the loss of one position; if a share of the pool is meant, write it in percent, such as 3-6%",
                        Shown(high)
                    )))
                }
                Self::Money(low, high) => Ok(between(low, high)),
                Self::Percent(low, high) => match book
                    .exposures()?
                    .iter()
                    .map(|own| own.max(0.0))
                    .sum::<f64>()
                {
                    total if total > 0.0 => Ok(between(total * low / 100.0, total * high / 100.0)),
                    _ => Err(refusal(
                        "the book has no long exposure to take a percentage of; give the tranche in money"
                            .to_owned(),
                    )),
                },
                Self::NthToDefault(number) => {
                    let (loss, notional) = equal_names(book, book.exposures()?, number).map_err(refusal)?;
                    Ok(Layer { notional, ..between(f64::from(number - 1) * loss, f64::from(number) * loss) })
                }
            }
        };
        tranches.iter().enumerate().map(layer).collect()
    }
}

/// The loss and the exposure that every name of a basket has.
fn equal_names(book: &Book, exposures: &[f64], number: u32) -> Result<(f64, f64), String> {
    let (count, loss, exposure) = (book.position_count(), book.losses[0], exposures[0]);
    let differs = |row: usize| {
        (book.losses[row] - loss).abs() > ROUNDING * loss
            || (exposures[row] - exposure).abs() > ROUNDING * exposure
            || book.lead(row) != row
    };
    if book.is_multi_state() || !(loss > 0.0 && exposure > 0.0) {
        Err("an n-th-to-default needs long names that lose a fixed amount on default alone; give a tranche in money".to_owned())
    } else if let Some(row) = (0..count).find(|&row| differs(row)) {
        let (loss, exposure) = (Shown(loss), Shown(exposure));
        Err(format!(
            "an n-th-to-default needs one row for each name, all with the loss {loss} and the exposure {exposure} of the first; change row {}, or give a tranche in money",
            row + 1
        ))
    } else if number as usize > count {
        Err(format!("the basket has {count} names, so default number {number} never comes; give a lower one"))
    } else {
        Ok((loss, exposure))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn tranches_are_read_as_the_market_writes_them() {
        assert_eq!(Tranche::named(" 3% - 6% "), Some(Tranche::Percent(3.0, 6.0)));
        assert_eq!(Tranche::named("1e-3-5e6"), Some(Tranche::Money(1e-3, 5e6)));
        assert_eq!(Tranche::named("2nd-to-default"), Some(Tranche::NthToDefault(2)));
        for text in ["6-3%", "3-600%", "3%-6", "0th", "3", "nan-1", "0-inf", "-1-2", ""] {
            assert_eq!(Tranche::named(text), None, "{text}");
        }
    }
}
