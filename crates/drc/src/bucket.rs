//! The buckets of the three classes.

use crate::words::meanings;
use lossfold_vocabulary::{DrcClass, key};
use std::borrow::Cow;
use std::cmp::Ordering;
use std::hash::{Hash, Hasher};
use std::sync::Arc;

/// MAR22.31(2), CRR 325aa(4): each with its name and then its other words.
const ASSET_CLASSES: [(&str, &str); 11] = [
    ("abcp", "abcp assetbackedcommercialpaper"),
    ("auto", "auto autos autoloan autoloans autolease autoleases autoloansleases autoloansandleases"),
    ("rmbs", "rmbs residentialmbs"),
    ("credit-cards", "creditcard creditcards"),
    ("cmbs", "cmbs commercialmbs"),
    ("clo", "clo clos"),
    ("cdo-squared", "cdosquared cdo2"),
    ("sme", "sme smes"),
    ("student-loans", "studentloan studentloans"),
    ("other-retail", "otherretail"),
    ("other-wholesale", "otherwholesale"),
];
const REGIONS: [(&str, &str); 4] = [
    ("asia", "asia"),
    ("europe", "europe"),
    ("north-america", "northamerica"),
    ("other", "other allother restoftheworld restofworld row"),
];

/// In the order in which a result lists them.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Bucket {
    /// These three are MAR22.22, CRR 325y(3).
    Corporates,
    Sovereigns,
    LocalGovernments,
    /// High-yield and distressed funds, which nothing hedges (MAR22.8).
    Funds,
    /// These three are MAR22.31 and MAR22.32, CRR 325aa(4) and (5).
    CorporatePools,
    Pools {
        asset_class: u8,
        region: u8,
    },
    OtherPools,
    /// MAR22.40, CRR 325ad(2).
    Index(Index),
}

/// Two spellings with the same letters and digits are one index.
#[derive(Clone, Debug)]
pub struct Index(Arc<(String, String)>);

impl PartialEq for Index {
    fn eq(&self, other: &Self) -> bool {
        self.0.0 == other.0.0
    }
}

impl Eq for Index {}

impl PartialOrd for Index {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl Ord for Index {
    fn cmp(&self, other: &Self) -> Ordering {
        self.0.0.cmp(&other.0.0)
    }
}

impl Hash for Index {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.0.0.hash(state);
    }
}

impl Bucket {
    /// Those that every result lists.
    pub const USUAL: [Self; 3] = [Self::Corporates, Self::Sovereigns, Self::LocalGovernments];

    pub(crate) fn read(text: &str, class: DrcClass) -> Option<Self> {
        match class {
            DrcClass::NonSecuritisation => Self::of_issuers(text),
            DrcClass::Securitisation => Self::of_pools(text),
            // An issuer's own bucket, as a join gives it to a hedge, would pass for an index of its own.
            DrcClass::CorrelationTrading => Some(key(text))
                .filter(|key| !key.is_empty() && Self::of_issuers(text).is_none())
                .map(|key| Self::Index(Index(Arc::new((key, text.to_owned()))))),
        }
    }

    /// What a cell may hold.
    pub(crate) fn choices(class: DrcClass) -> &'static str {
        match class {
            DrcClass::NonSecuritisation => "corporates, sovereigns or local-governments",
            DrcClass::Securitisation => {
                "corporates, other, or one of abcp, auto, rmbs, credit-cards, cmbs, clo, cdo-squared, sme, student-loans, \
                other-retail and other-wholesale with one of asia, europe, north-america and other"
            }
            DrcClass::CorrelationTrading => "the index that it is on or hedges, such as iTraxx Europe IG",
        }
    }

    fn of_issuers(text: &str) -> Option<Self> {
        const CORPORATE: &str = "corporate corp financial nonfinancial financialinstitution bank insurer insurance \
            industrial utility utilities";
        const LOCAL: &str = "localgovernment localgovt localauthority localauthorities regionalgovernment municipal \
            municipality municipalities muni subsovereign";
        const KNOWN: [(Option<usize>, &str); 4] = [
            (Some(0), CORPORATE),
            (Some(1), "sovereign sov government govt centralgovernment centralbank"),
            (Some(2), LOCAL),
            (None, "s and"),
        ];
        let mut found = meanings(text, &KNOWN)?.into_iter().flatten();
        found
            .next()
            .filter(|&first| found.all(|other| other == first))
            .map(|place| Self::USUAL[place].clone())
    }

    fn of_pools(text: &str) -> Option<Self> {
        let key = key(text);
        let region_in = |text: &str| REGIONS.iter().position(|own| own.1.split(' ').any(|word| word == text));
        let pools = |(asset_class, (_, words)): (usize, &(&str, &str))| {
            let mut rests =
                words.split(' ').flat_map(|word| [key.strip_prefix(word), key.strip_suffix(word)]);
            let region = rests.find_map(|rest| region_in(rest?))?;
            Some(Self::Pools { asset_class: asset_class as u8, region: region as u8 })
        };
        match &*key {
            "corporate" | "corporates" => Some(Self::CorporatePools),
            "other" => Some(Self::OtherPools),
            _ => ASSET_CLASSES.iter().enumerate().find_map(pools),
        }
    }

    pub fn class(&self) -> DrcClass {
        match self {
            Self::Corporates | Self::Sovereigns | Self::LocalGovernments | Self::Funds => {
                DrcClass::NonSecuritisation
            }
            Self::CorporatePools | Self::Pools { .. } | Self::OtherPools => DrcClass::Securitisation,
            Self::Index(_) => DrcClass::CorrelationTrading,
        }
    }

    pub fn name(&self) -> Cow<'_, str> {
        match self {
            Self::Corporates | Self::CorporatePools => "corporates".into(),
            Self::Sovereigns => "sovereigns".into(),
            Self::LocalGovernments => "local-governments".into(),
            Self::Funds => "funds".into(),
            &Self::Pools { asset_class, region } => {
                format!("{} {}", ASSET_CLASSES[usize::from(asset_class)].0, REGIONS[usize::from(region)].0)
                    .into()
            }
            Self::OtherPools => "other".into(),
            Self::Index(index) => index.0.1.as_str().into(),
        }
    }
}

#[test]
fn a_bucket_is_known_by_the_words_of_its_class() {
    use DrcClass::*;
    for (class, name, texts) in [
        (NonSecuritisation, Some("corporates"), "Corporates|Financial|Non-financial corporates|Banks"),
        (NonSecuritisation, Some("sovereigns"), "sovereigns|Central governments and central banks"),
        (NonSecuritisation, Some("local-governments"), "Municipal|Local governments and municipalities"),
        (NonSecuritisation, None, "|s|Supranational|Government bank|rmbs europe"),
        (Securitisation, Some("rmbs north-america"), "RMBS North America|north-america / rmbs"),
        (Securitisation, Some("other-retail other"), "Other retail, rest of the world|other-retail other"),
        (Securitisation, None, "|rmbs|europe|sovereigns|clo cmbs asia"),
        (CorrelationTrading, None, "|-|Corporates"),
    ] {
        for text in texts.split('|') {
            assert_eq!(Bucket::read(text, class).as_ref().map(Bucket::name).as_deref(), name, "{text}");
        }
    }
    assert_eq!(Bucket::read("CDX.NA.IG", CorrelationTrading), Bucket::read("cdx na ig", CorrelationTrading));
}
