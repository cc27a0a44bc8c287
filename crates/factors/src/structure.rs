//! Which factor of each kind an obligor has.

use crate::limits;
use crate::scores::Scores;
use foldhash::HashMap;
use lossfold_run::{Quoted, Violations};

pub struct Issuers {
    pub obligors: Vec<String>,
    /// Each kind's name, and each obligor's factor of that kind.
    pub kinds: Vec<(String, Vec<String>)>,
}

pub struct Structure {
    pub kinds: usize,
    /// The factors, one kind after another, and the kind of each.
    pub names: Vec<String>,
    pub kind_of: Vec<usize>,
    picks: Vec<usize>,
}

impl Structure {
    pub fn new(Issuers { obligors, kinds }: &Issuers) -> Result<Self, Violations> {
        let refuse = |problem: String| Err(Violations::one("issuers", problem));
        let (count, mut faults) = (obligors.len(), Violations::default());
        if !(1..=limits::OBLIGORS).contains(&count) {
            return refuse(format!(
                "there are {count} obligors; give a column obligor with 1 to {}",
                limits::OBLIGORS
            ));
        } else if !(1..=limits::KINDS).contains(&kinds.len()) {
            return refuse(format!(
                "there are {} factor_ columns; give 1 to {}, such as factor_region",
                kinds.len(),
                limits::KINDS
            ));
        }
        let mut seen = HashMap::default();
        for (row, name) in obligors.iter().enumerate() {
            if !(1..=limits::NAME).contains(&name.len()) || seen.insert(name, row).is_some() {
                let problem = "is empty, too long or listed twice; give each obligor one row";
                faults.add("issuers", format_args!("row {}: {} {problem}", row + 1, Quoted(name)));
            }
        }
        let (mut factors, mut picks) = (Vec::<(usize, &String)>::new(), vec![0; count * kinds.len()]);
        for (kind, (name, column)) in kinds.iter().enumerate() {
            if column.len() != count || kinds[..kind].iter().any(|own| own.0 == *name) {
                return refuse(format!(
                    "the kind {} is there twice or has not one entry per obligor; mend it",
                    Quoted(name)
                ));
            }
            let mut places = HashMap::default();
            for (row, pick) in column.iter().enumerate() {
                if !(1..=limits::NAME).contains(&pick.len()) {
                    let (obligor, name) = (Quoted(&obligors[row]), Quoted(name));
                    faults.add("issuers", format_args!("obligor {obligor} has no factor of the kind {name}, or too long a name; give it one"));
                }
                picks[row * kinds.len() + kind] = *places.entry(pick).or_insert_with(|| {
                    factors.push((kind, pick));
                    factors.len() - 1
                });
            }
        }
        if factors.len() > limits::FACTORS {
            return refuse(format!(
                "there are {} factors and the limit is {}; merge some",
                factors.len(),
                limits::FACTORS
            ));
        }
        // A model knows its factors by name alone, and "Other" is often both a region and a sector.
        let name =
            |&(kind, pick): &(usize, &String)| match factors.iter().any(|own| own.1 == pick && own.0 != kind)
            {
                true => format!("{} {pick}", kinds[kind].0),
                false => pick.clone(),
            };
        let names = Vec::from_iter(factors.iter().map(name));
        if let Some(twice) = (0..names.len()).find(|&at| names[..at].contains(&names[at])) {
            faults.add(
                "issuers",
                format_args!("two factors would be named {}; rename one", Quoted(&names[twice])),
            );
        }
        faults.check().map(|()| Self {
            kinds: kinds.len(),
            names,
            kind_of: factors.iter().map(|own| own.0).collect(),
            picks,
        })
    }

    pub fn len(&self) -> usize {
        self.picks.len() / self.kinds
    }

    pub fn picks(&self, obligor: usize) -> &[usize] {
        &self.picks[obligor * self.kinds..][..self.kinds]
    }

    /// For each factor, how many of its obligors have a history.
    pub fn members(&self, scores: &Scores) -> Vec<usize> {
        let mut members = vec![0; self.names.len()];
        let with_history = (0..self.len()).filter(|&own| scores.count(own) > 0);
        with_history.flat_map(|own| self.picks(own)).for_each(|&factor| members[factor] += 1);
        members
    }
}
