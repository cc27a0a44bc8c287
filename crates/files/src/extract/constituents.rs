//! The names of each index or basket, with their weights (MAR22.5).

use crate::heading::{Heading, Names, Renaming};
use crate::limits;
use crate::notation::Quantity;
use crate::remarks::quoted;
use crate::sheet::Sheet;
use foldhash::HashMap;

pub const COLUMNS: [Names; 3] =
    [("index", &["indexname", "indexid", "basket"]), crate::drc::COLUMNS[0], ("weight", &["indexweight"])];
/// Published weights are rounded.
const ROUNDING: f64 = 0.005;

/// At least one name, or what is wrong with the index. That is a fault only of the positions in it.
pub type Members = Result<Vec<(String, f64)>, String>;

#[derive(Default)]
pub struct Constituents(HashMap<String, Members>);

impl Constituents {
    pub fn heading(text: &str, renamings: &[Renaming]) -> Heading {
        Heading::among(text, renamings, &COLUMNS)
    }

    pub fn of(&self, index: &str) -> Option<&Members> {
        self.0.get(index)
    }

    /// `origin` names the file.
    pub fn read(sheet: &mut Sheet, origin: &str) -> Self {
        let [Some(index), Some(obligor), Some(weight)] = COLUMNS.map(|own| sheet.column(own.0)) else {
            sheet.lacks(
                "the columns index, obligor and weight",
                "name another heading with --column index=HEADING",
            );
            return Self::default();
        };
        sheet.expect_numbers(weight, Quantity::Fraction);
        let (mut all, mut order) = (HashMap::<String, Members>::default(), Vec::new());
        while sheet.advance() {
            let (name, member) = (sheet.text(index), sheet.text(obligor));
            let share = sheet.try_number(weight).and_then(|share| match share {
                0.0..=100.0 => Ok(share),
                _ => Err(format!("{share} is no weight; give a share of the index, such as 0.008")),
            });
            let share =
                share.map_err(|problem| sheet.at_cell(weight, problem)).and_then(|share| {
                    match member.is_empty() {
                        true => Err(sheet.at_cell(obligor, "the cell is empty; name the obligor")),
                        false => Ok(share),
                    }
                });
            if name.is_empty() {
                sheet.cell_fault(index, "the cell is empty; name the index");
            }
            order.extend((!all.contains_key(&name)).then(|| name.clone()));
            match (all.entry(name).or_insert(Ok(Vec::new())), share) {
                (Ok(members), Ok(share)) => members.push((member, share)),
                (members @ Ok(_), Err(problem)) => *members = Err(format!("in {origin}, {problem}")),
                (Err(_), _) => {}
            }
        }
        for name in &order {
            let own = all.get_mut(name).expect("it was added");
            let Ok(members) = own else { continue };
            let (mut sum, name) = (members.iter().map(|member| member.1).sum::<f64>(), quoted(name));
            if (sum / 100.0 - 1.0).abs() <= ROUNDING {
                members.iter_mut().for_each(|member| member.1 /= 100.0);
                sum /= 100.0;
                sheet
                    .notes
                    .add(format_args!("the weights of {name} add up to 100, and are taken as percentages"));
            }
            if sum > 1.0 + ROUNDING || sum == 0.0 {
                *own = Err(format!(
                    "in {origin}, the weights of {name} add up to {sum:.4}; give shares that add up to 1"
                ));
            } else if sum < 1.0 - ROUNDING {
                sheet.warnings.add(format_args!(
                    "the weights of {name} add up to {sum:.4}, and the rest of each position in it is left out; add the other names, unless they have defaulted"
                ));
            }
        }
        if all.is_empty() {
            sheet.faults.add("the table has no rows; give one for each name of each index");
        }
        let mut room = limits::ROWS;
        Self(order.iter().map(|name| (name.clone(), flattened(&all, name, &mut room))).collect())
    }
}

/// With the names of any index within it, and each name once. `room` is how many more names may be looked at.
fn flattened(all: &HashMap<String, Members>, index: &str, room: &mut usize) -> Members {
    let (mut names, mut places, mut open) =
        (Vec::<(String, f64)>::new(), HashMap::default(), vec![(index, 1.0, 0)]);
    while let Some((name, share, depth)) = open.pop() {
        match all.get(name) {
            None => {
                let place = *places.entry(name).or_insert(names.len());
                names.extend((place == names.len()).then(|| (name.to_owned(), 0.0)));
                names[place].1 += share;
            }
            Some(members) => {
                let members = members.as_ref()?;
                if depth == limits::INDEX_DEPTH || members.len() > *room {
                    return Err(format!(
                        "{} holds itself, or too many other indices; list its names",
                        quoted(index)
                    ));
                }
                *room -= members.len();
                open.extend(members.iter().rev().map(|member| (&*member.0, share * member.1, depth + 1)));
            }
        }
    }
    Ok(names)
}
