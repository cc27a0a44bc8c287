//! Gives each position the columns of its issuer.

use super::classes::{ENTITY, MANDATE, PD_RATING};
use super::issuers::Column;
use super::{Issuers, Purpose, agencies};
use crate::heading::{Claim, Heading, LABEL, same};
use crate::remarks::quoted;
use crate::sheet::{Sheet, composed};
use crate::source::Kind;

#[derive(Clone, Copy, PartialEq)]
enum Role {
    /// It says when the obligor defaults, so a subsidiary has its topmost parent's.
    OfFamily,
    OfEntity,
    Label,
}

struct Joined<'t> {
    from: &'t Column,
    to: usize,
    role: Role,
    /// Whether only one of several ratings is wanted.
    chooses: bool,
}

pub struct Join<'t> {
    issuers: &'t Issuers,
    obligor: usize,
    columns: Vec<Joined<'t>>,
    /// The column for a subsidiary's own name, and that for the rating which gives the PD.
    entity: Option<usize>,
    pd_rating: Option<usize>,
}

/// What a column of the issuers is to these positions, if it is more than a label.
fn role(sheet: &Sheet, heading: &Heading, Purpose { is_charge, has_model, .. }: Purpose) -> Option<Role> {
    let is_loading = heading.member_of("beta").or(heading.member_of("factor")).is_some();
    let name = match heading.claim {
        Claim::None => Heading::among(&heading.text, &[], &[MANDATE]).name,
        _ => heading.name.clone(),
    };
    let (role, is_used) = match &*name {
        "pd" => (Role::OfFamily, true),
        "rating" if !is_charge => (Role::OfFamily, true),
        "rho" | "lgd_rho" => (Role::OfFamily, has_model),
        "cds_spread" | "cds_recovery" => (Role::OfFamily, has_model && is_charge),
        "bucket" | "rating" | "credit_quality_step" | "credit_risk_weight" | "fund_mandate" => {
            (Role::OfEntity, is_charge)
        }
        "lgd" | "lgd_sd" => (Role::OfEntity, has_model && (is_charge || sheet.find("exposure").is_some())),
        // One that is only misspelt is joined too, so that it is refused as it would be in a book.
        _ => (
            Role::OfFamily,
            has_model && (is_loading || heading.resembles().is_some_and(|own| own != "obligor")),
        ),
    };
    is_used.then_some(role)
}

impl<'t> Join<'t> {
    pub fn new(sheet: &mut Sheet, issuers: &'t Issuers, obligor: usize, purpose: Purpose) -> Self {
        let (has_own_rating, has_parents) = (sheet.find("rating").is_some(), !issuers.heads.is_empty());
        let mut columns = Vec::new();
        for from in &issuers.columns {
            let (heading, label) = (&from.heading, from.heading.label());
            let is_asked_for = purpose.labels.iter().any(|own| same(own, label) || same(own, &heading.text));
            let role = role(sheet, heading, purpose);
            // A factor without its loading would keep a download from being read again.
            let is_label =
                purpose.with_all_labels && !from.holds_numbers && heading.member_of("factor").is_none();
            let Some(role) = role.or((is_asked_for || is_label).then_some(Role::Label)) else { continue };
            let own = match role {
                Role::Label => sheet.headings.iter().position(|own| same(own.label(), label)),
                _ if heading.claim == Claim::None => {
                    sheet.optional(MANDATE).map(|own| own.column).filter(|_| role == Role::OfEntity)
                }
                Role::OfFamily | Role::OfEntity => sheet.find(&heading.name),
            };
            let added = match role {
                Role::Label => Heading { text: label.clone(), ..Heading::added(LABEL) },
                _ if heading.claim == Claim::None => heading.clone(),
                Role::OfFamily | Role::OfEntity => {
                    Heading { text: heading.text.clone(), ..Heading::added(&heading.name) }
                }
            };
            let chooses = heading.name == "rating" && !purpose.is_charge;
            columns.push(Joined { from, to: own.unwrap_or_else(|| sheet.add_column(added)), role, chooses });
        }
        let mut added = |names: crate::heading::Names| {
            sheet
                .optional(names)
                .map(|own| own.column)
                .unwrap_or_else(|| sheet.add_column(Heading::added(names.0)))
        };
        let entity = (purpose.is_charge && has_parents).then(|| added(ENTITY));
        let rating = issuers.columns.iter().find(|own| own.heading.name == "rating");
        let rating =
            rating.filter(|_| purpose.is_charge && purpose.has_model && (has_parents || has_own_rating));
        let pd_rating =
            rating.map(|from| Joined { from, to: added(PD_RATING), role: Role::OfFamily, chooses: false });
        let place = pd_rating.as_ref().map(|own| own.to);
        columns.extend(pd_rating);
        Self { issuers, obligor, columns, entity, pd_rating: place }
    }

    /// The columns that the file lacks, in which a position could have had a cell of its own.
    pub fn added_terms(&self, sheet: &Sheet) -> impl Iterator<Item = String> {
        let added =
            self.columns.iter().filter(|own| own.role != Role::OfFamily && own.to >= sheet.own_columns);
        added.map(|own| match sheet.headings[own.to].label().as_str() {
            "credit_quality_step" => "rating".to_owned(),
            name => name.to_owned(),
        })
    }

    /// A position's own cell stands, unless the position is on a subsidiary or is one name of an index.
    #[inline]
    pub fn complete(&self, sheet: &mut Sheet, needs_issuer: bool, is_split: bool) {
        let (Issuers { places, heads, faults, names, .. }, name) = (self.issuers, sheet.cell(self.obligor));
        let Some(&row) = places.get(name).or_else(|| places.get(&composed(name))) else {
            return if needs_issuer {
                self.check_unlisted(sheet)
            };
        };
        let head = heads.get(row).copied().unwrap_or(row);
        if let Some(fault) = faults.get(&row).or(faults.get(&head)) {
            sheet.cell_fault(self.obligor, fault);
        }
        for &Joined { from, to, role, chooses } in &self.columns {
            let source = if role == Role::OfFamily { head } else { row };
            // The bucket of a hedge in correlation trading is its index.
            let is_of_name = is_split
                && role != Role::Label
                && (needs_issuer || from.heading.name != "bucket")
                && !from.cells[source].is_empty();
            if !(source != row || is_of_name || sheet.cell(to).is_empty()) {
                continue;
            }
            match (&from.cells[source], from.faults.get(&source).filter(|_| role != Role::Label)) {
                (_, Some(fault)) => sheet.cell_fault(self.obligor, fault),
                (text, _) if chooses && text.contains(';') => {
                    sheet.set_cell(to, &agencies::choose(text), Kind::Text)
                }
                (text, _) if !from.holds_numbers => sheet.set_cell(to, text, Kind::Text),
                // The fraction must not be divided again by the unit of the position's own column.
                (text, _) => {
                    sheet.set_cell(to, text, if sheet.is_in_rates(to) { Kind::Percent } else { Kind::Number })
                }
            }
        }
        if head != row {
            sheet.set_cell(self.obligor, &names[head], Kind::Text);
            self.entity.into_iter().for_each(|column| sheet.set_cell(column, &names[row], Kind::Text));
        }
    }

    /// It needs no row among the issuers if it has their columns itself.
    fn check_unlisted(&self, sheet: &mut Sheet) {
        let is_needed = |own: &&Joined| {
            let is_spare =
                ["lgd", "lgd_sd", "lgd_rho", "credit_risk_weight", "cds_spread", "cds_recovery", "pd", ""];
            let is_only_source = own.from.heading.name == "pd" && sheet.find("rating").is_none();
            own.role != Role::Label
                && Some(own.to) != self.pd_rating
                && (is_only_source || !is_spare.contains(&&*own.from.heading.name))
        };
        let Some(lacked) = self.columns.iter().filter(is_needed).find(|own| sheet.cell(own.to).is_empty())
        else {
            return;
        };
        let (Issuers { origin, spellings, names, .. }, name) = (self.issuers, sheet.cell(self.obligor));
        let remedy = spellings
            .find(name)
            .map_or("add it there".to_owned(), |like| format!("spell it as {}", quoted(&names[like])));
        let problem = format!(
            "{} is not in {origin}, so it has no {}; {remedy}",
            quoted(name),
            lacked.from.heading.name.escape_debug()
        );
        sheet.cell_fault(self.obligor, problem);
        sheet.is_ruined = true;
    }
}
