//! What the name of a product says about how it loses on default.

use crate::words;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Product {
    /// It loses by its tranche of a pool.
    Securitisation,
    /// It has many obligors: an index, a basket or a fund.
    Index,
    /// Its own value is near zero, and not near its notional.
    Swap,
    /// A bond, a loan or a share of one obligor.
    Cash,
}

/// Each kind with its words, which may also be in the plural, and with parts of its names. The first that fits holds.
const KINDS: [(Product, &str, &str); 4] = [
    (
        Product::Securitisation,
        "abs abcp mbs rmbs cmbs cdo cdo2 clo cbo cmo cso ctp actp remic ntd ftd tranche tranched",
        "securitis securitiz verbriefung assetbacked mortgagebacked nthtodefault firsttodefault collateralisedloan \
        collateralizedloan collateraliseddebt collateralizeddebt collateralisedmortgage collateralizedmortgage",
    ),
    (Product::Index, "index indice indexe idx cdx cdi lcdx basket etf fund", "cdsindex itraxx"),
    (Product::Swap, "cds trs swap", "creditdefault"),
    (Product::Cash, "bond loan note bill frn equity equitie share stock deposit", "commercialpaper"),
];
/// After "index" these name a bond whose payments follow prices, and after "tranche" a part of a loan.
const HARMLESS: [&str; 4] = ["indexlinked", "termloan", "revolv", "loantranche"];

impl Product {
    pub fn named(text: &str) -> Option<Self> {
        let mut words = words(text);
        // As in "non-securitisation".
        while let Some(at) = words.iter().position(|word| ["non", "not", "ex"].contains(&&**word)) {
            words.drain(at..words.len().min(at + 2));
        }
        words.retain(|word| !word.starts_with("non"));
        let key = words.concat();
        if HARMLESS.iter().any(|part| key.contains(part)) {
            words.retain(|word| word != "index" && word != "tranche");
        }
        let has = |known: &str| {
            words
                .iter()
                .chain([&key])
                .any(|word| word.strip_prefix(known).is_some_and(|end| matches!(end, "" | "s")))
        };
        let fits = |(_, whole, parts): &(Self, &str, &str)| {
            whole.split(' ').any(has) || parts.split(' ').any(|part| key.contains(part))
        };
        KINDS.into_iter().find(fits).map(|kind| kind.0)
    }
}

#[test]
fn products_are_told_by_their_words() {
    for (kind, names) in [
        (
            Some(Product::Securitisation),
            "Auto ABS|Synthetic CDO|RMBS|CLOs|CDX tranche|Non-agency MBS|AssetBacked|N-th to default",
        ),
        (Some(Product::Index), "CDS Index|iTraxx Main|CDSIndex|Bond ETF"),
        (Some(Product::Swap), "CDS|Single-name credit default swap"),
        (Some(Product::Cash), "Index-linked bond|Term loan tranche B|Non-tranched note|Equities"),
        (None, "non-securitisation|NonSecuritisation|Absolute return|Closed|"),
    ] {
        names.split('|').for_each(|name| assert_eq!(Product::named(name), kind, "{name}"));
    }
}
