//! The words that say whether a position is long or short.

use crate::key;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Side {
    Long,
    SoldProtection,
    /// Bought protection too.
    Short,
}

impl Side {
    pub fn read(text: &str) -> Option<Self> {
        match key(text).replace("protection", "prot").as_str() {
            "l" | "long" | "longrisk" | "longcredit" => Some(Self::Long),
            "s" | "short" | "shortrisk" | "shortcredit" | "buyprot" | "boughtprot" | "protbought"
            | "protbuyer" | "longprot" => Some(Self::Short),
            "sellprot" | "soldprot" | "protsold" | "protseller" | "shortprot" => Some(Self::SoldProtection),
            _ => None,
        }
    }
}
