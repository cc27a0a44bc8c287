//! The columns of securitisations, funds and subsidiaries. In a book that has none of those they are labels.

use crate::heading::Names;
use crate::notation::Quantity;
use crate::sheet::{Optional, Sheet, composed};
use foldhash::HashMap;
use lossfold_api::v1::{DrcBook, LabelColumn};
use lossfold_vocabulary::{DrcClass, Mandate, Product, TRANCHE_TERMS};

pub const CLASS: Names = ("drc_class", &["drcriskclass"]);
pub const TRANCHE: Names = TRANCHE_TERMS[0];
pub const STS: Names = TRANCHE_TERMS[1];
pub const MANDATE: Names = ("fund_mandate", &[]);
pub const ENTITY: Names = ("obligor_entity", &[]);
pub const PD_RATING: Names = ("pd_rating", &[]);
pub const WEIGHT: Names = TRANCHE_TERMS[2];
pub const ATTACHMENT: Names = TRANCHE_TERMS[3];
pub const DETACHMENT: Names = TRANCHE_TERMS[4];

pub struct Classes {
    /// The class, the tranche, whether it is STS, the mandate, the entity and the rating for the PD.
    texts: [(Option<usize>, Vec<String>); 6],
    /// The weight and the two points.
    numbers: [(Option<Optional>, Vec<f64>); 3],
    known: HashMap<String, Option<DrcClass>>,
    /// That of the current row.
    pub class: DrcClass,
}

impl Classes {
    pub fn find(sheet: &Sheet) -> Self {
        let has_class = sheet.optional(CLASS).is_some();
        let of_class = |names: Names| sheet.optional(names).filter(|_| has_class);
        let [class, tranche, sts] = [CLASS, TRANCHE, STS].map(of_class);
        let [mandate, entity, pd_rating] = [MANDATE, ENTITY, PD_RATING].map(|names| sheet.optional(names));
        Self {
            texts: [class, tranche, sts, mandate, entity, pd_rating]
                .map(|own| (own.map(|own| own.column), Vec::new())),
            numbers: [WEIGHT, ATTACHMENT, DETACHMENT].map(|names| (of_class(names), Vec::new())),
            known: HashMap::default(),
            class: DrcClass::default(),
        }
    }

    pub fn has_classes(&self) -> bool {
        self.texts[0].0.is_some()
    }

    /// Whether its rows may do without a seniority.
    pub fn may_lack_seniority(&self) -> bool {
        self.has_classes() || self.texts[3].0.is_some()
    }

    pub fn columns(&self) -> impl Iterator<Item = usize> {
        let numbers = self.numbers.iter().filter_map(|own| Some(own.0.as_ref()?.column));
        self.texts.iter().filter_map(|own| own.0).chain(numbers)
    }

    fn cell<'s>(&self, sheet: &'s Sheet, place: usize) -> &'s str {
        self.texts[place].0.map_or("", |column| sheet.cell(column))
    }

    /// Reads the class of the current row.
    #[inline]
    pub fn start_row(&mut self, sheet: &Sheet) {
        let text = self.cell(sheet, 0);
        if !text.is_empty() && !self.known.contains_key(text) {
            self.known.insert(text.to_owned(), DrcClass::read(text));
        }
        self.class = self.known.get(text).copied().flatten().unwrap_or_default();
    }

    pub fn is_tranche(&self, sheet: &Sheet) -> bool {
        self.class == DrcClass::Securitisation
            || (self.class == DrcClass::CorrelationTrading && !self.cell(sheet, 1).is_empty())
    }

    pub fn is_fund(&self, sheet: &Sheet) -> bool {
        !self.cell(sheet, 3).is_empty()
    }

    #[inline]
    pub fn push(&mut self, sheet: &mut Sheet) {
        self.texts
            .iter_mut()
            .for_each(|(column, cells)| cells.extend(column.map(|column| composed(sheet.cell(column)))));
        for (optional, cells) in self.numbers.iter_mut().filter_map(|own| Some((own.0.as_ref()?, &mut own.1)))
        {
            let found = (!sheet.cell(optional.column).is_empty())
                .then(|| sheet.optional_number(optional, Quantity::Fraction));
            if let Some(Err(problem)) = found.as_ref().filter(|_| self.class != DrcClass::NonSecuritisation) {
                sheet.cell_fault(optional.column, problem);
            }
            cells.push(found.and_then(Result::ok).map_or(f64::NAN, |own| own.0));
        }
    }

    /// A book with only these columns. Those that turn out to be labels are kept as such if `keeps_labels`.
    pub fn finish(self, sheet: &Sheet, keeps_labels: impl Fn(usize) -> bool) -> DrcBook {
        let is_other = |(text, class): (&String, &Option<DrcClass>)| match class {
            Some(class) => *class != DrcClass::NonSecuritisation,
            None => Product::named(text) == Some(Product::Securitisation),
        };
        let has_others = self.known.iter().any(is_other);
        let has_classes = has_others || self.known.values().all(Option::is_some);
        let has_funds = self.texts[3].1.iter().any(|text| !text.is_empty() && Mandate::read(text).is_some());
        let (mut are_used, mut labels) =
            ([has_classes, has_others, has_others, has_funds, true, true].into_iter(), Vec::new());
        let [drc_class, tranche, sts, fund_mandate, obligor_entity, pd_rating] =
            self.texts.map(|(column, values)| {
                if are_used.next() == Some(true) {
                    return values;
                }
                let name = column
                    .filter(|&column| keeps_labels(column))
                    .map(|column| sheet.headings[column].label().clone());
                labels.extend(name.map(|name| LabelColumn { name, values }));
                Vec::new()
            });
        let [securitisation_risk_weight, attachment, detachment] =
            self.numbers.map(|own| if has_classes { own.1 } else { Vec::new() });
        DrcBook {
            drc_class,
            tranche,
            sts,
            fund_mandate,
            obligor_entity,
            pd_rating,
            securitisation_risk_weight,
            attachment,
            detachment,
            labels,
            ..DrcBook::default()
        }
    }
}
