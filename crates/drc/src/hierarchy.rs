//! Groups within groups, such as the desks of each division.

use crate::{Book, limits};
use foldhash::HashMap;
use lossfold_credit::book::Groups;
use lossfold_run::{Quoted, Violations};

#[derive(Debug, Default)]
pub struct Hierarchy {
    /// Each group's values of the first so many labels. Groups are in the order of their first rows, each before those
    /// within it.
    pub paths: Vec<Vec<String>>,
    /// By level, the group of each position.
    levels: Vec<Vec<usize>>,
}

impl Hierarchy {
    /// With no labels it has no groups.
    pub fn new(book: &Book, labels: &[String]) -> Result<Self, Violations> {
        if labels.len() > limits::LEVELS {
            let problem =
                format!("{} levels were given and the limit is {}; give fewer", labels.len(), limits::LEVELS);
            return Err(Violations::one("group_by", problem));
        } else if let Some(twice) = (1..labels.len()).find(|&at| labels[..at].contains(&labels[at])) {
            return Err(Violations::one(
                "group_by",
                format!("{} is given twice; give it once", Quoted(&labels[twice])),
            ));
        }
        // Each group's path, and the same as the places at which its ancestors and it were found.
        let (mut found, mut levels) = (Vec::<(Vec<usize>, Vec<String>)>::new(), Vec::<Vec<usize>>::new());
        for label in labels {
            let (Groups { labels: values, of_position }, mut seen) =
                (book.groups(label, "group_by")?, HashMap::default());
            let group = |(row, value): (usize, usize)| {
                let parent = levels.last().map(|above| above[row]);
                *seen.entry((parent, value)).or_insert_with(|| {
                    let (mut order, mut path) =
                        parent.map(|parent| found[parent].clone()).unwrap_or_default();
                    order.push(found.len());
                    path.push(values[value].clone());
                    found.push((order, path));
                    found.len() - 1
                })
            };
            let level = of_position.into_iter().enumerate().map(group).collect();
            levels.push(level);
        }
        found.sort_unstable();
        let mut places = vec![0; found.len()];
        found.iter().enumerate().for_each(|(place, (order, _))| places[order[order.len() - 1]] = place);
        levels.iter_mut().flatten().for_each(|group| *group = places[*group]);
        Ok(Self { paths: found.into_iter().map(|group| group.1).collect(), levels })
    }

    pub fn id(path: &[String]) -> String {
        path.join(" > ")
    }

    pub fn is_empty(&self) -> bool {
        self.paths.is_empty()
    }

    pub(crate) fn levels(&self) -> &[Vec<usize>] {
        &self.levels
    }

    /// From the top down.
    pub(crate) fn groups_of(&self, row: usize) -> impl Iterator<Item = usize> {
        self.levels.iter().map(move |level| level[row])
    }

    /// That of its group on the last level.
    pub fn path_of(&self, row: usize) -> &[String] {
        self.levels.last().map_or(&[], |level| &self.paths[level[row]])
    }

    /// The rows of each group.
    pub(crate) fn members(&self) -> Vec<Vec<usize>> {
        let mut members = vec![Vec::new(); self.paths.len()];
        for level in &self.levels {
            level.iter().enumerate().for_each(|(row, &group)| members[group].push(row));
        }
        members
    }

    /// The groups of the last level, by their ids.
    pub fn leaves(&self) -> Option<Groups> {
        let (level, mut labels) = (self.levels.last()?, Vec::new());
        let place = |path: &Vec<String>| {
            labels.extend((path.len() == self.levels.len()).then(|| Self::id(path)));
            labels.len().saturating_sub(1)
        };
        let places = Vec::from_iter(self.paths.iter().map(place));
        Some(Groups { labels, of_position: level.iter().map(|&group| places[group]).collect() })
    }
}
