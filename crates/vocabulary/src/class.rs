//! The three classes of the standardised default risk charge (MAR22.2, CRR 325v(2)).

use crate::key;

/// The columns that count only beside a class, each with its other spellings.
pub const TRANCHE_TERMS: [(&str, &[&str]); 5] = [
    ("tranche", &["trancheid", "tranchename"]),
    ("sts", &["stc", "stsflag"]),
    ("securitisation_risk_weight", &["securitizationriskweight"]),
    ("attachment", &["attachmentpoint"]),
    ("detachment", &["detachmentpoint"]),
];

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub enum DrcClass {
    #[default]
    NonSecuritisation,
    Securitisation,
    CorrelationTrading,
}

impl DrcClass {
    pub const ALL: [Self; 3] = [Self::NonSecuritisation, Self::Securitisation, Self::CorrelationTrading];

    /// An empty text is the default. The short names are those of ISDA's interchange format and of the regulation.
    pub fn read(text: &str) -> Option<Self> {
        let key = key(text).replace("securitiz", "securitis").replace("securitisations", "sec");
        match key.replace("securitisation", "sec").trim_start_matches("drc") {
            "" if text.is_empty() => Some(Self::NonSecuritisation),
            "nonsec" | "ns" => Some(Self::NonSecuritisation),
            "sec" | "secnonctp" | "secnonactp" | "nonctp" | "nonactp" | "snc" => Some(Self::Securitisation),
            "correlationtrading"
            | "correlationtradingportfolio"
            | "ctp"
            | "actp"
            | "secctp"
            | "secactp"
            | "sc" => Some(Self::CorrelationTrading),
            _ => None,
        }
    }

    pub fn name(self) -> &'static str {
        ["non-securitisation", "securitisation", "correlation-trading"][self as usize]
    }
}

#[test]
fn a_class_is_known_by_its_usual_names() {
    use DrcClass::*;
    for (class, texts) in [
        (Some(NonSecuritisation), "|Non-securitisation|non securitizations|DRC_NS"),
        (Some(Securitisation), "Securitization|Sec non-CTP|DRC_SNC"),
        (Some(CorrelationTrading), "correlation-trading|CTP|Securitisations (ACTP)|DRC_SC"),
        (None, "-|DRC|RMBS|secured"),
    ] {
        texts.split('|').for_each(|text| assert_eq!(DrcClass::read(text), class, "{text}"));
    }
}
