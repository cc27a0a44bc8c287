//! Puts laws together level by level, at all places at once (Rotchell, section 4.5).

use super::merge::merge;
use super::recursion::{Held, Stretch};
use super::{OnDevice, results};
use crate::device::Lane;
use crate::driver::Fault;
use crate::driver::stream::Stream;
use crate::layout::{Gather, Pair};
use lossfold_credit::backend::{Body, Law, Part, Sum, Tree};
use lossfold_numerics::cells::{Cells, Lump};
use lossfold_run::Watch;

/// The parts in groups, each of which uses only those before it.
fn levels(parts: &[Part]) -> Vec<Vec<usize>> {
    let (mut heights, mut levels) = (Vec::<usize>::new(), Vec::<Vec<usize>>::new());
    for (index, part) in parts.iter().enumerate() {
        let used = match part {
            Part::Names { onto, .. } => onto.as_slice(),
            Part::Merge(halves) => halves,
        };
        heights.push(used.iter().map(|&part| heights[part] + 1).max().unwrap_or(0));
        levels.resize_with(levels.len().max(heights[index] + 1), Vec::new);
        levels[heights[index]].push(index);
    }
    levels
}

impl OnDevice {
    pub(super) fn convolve(
        &self,
        lane: &mut Lane,
        body: Body,
        tree: &Tree,
        sums: &[Sum],
        watch: Watch,
    ) -> Result<Vec<Law>, Fault> {
        let given = self.given(&mut lane.stream, sums.iter().map(|sum| sum.place))?;
        let adder = self.adder(&mut lane.stream, body, tree, &given)?;
        // For each part, its law at each place until it has been used.
        let mut laws: Vec<Vec<Held>> = vec![Vec::new(); tree.parts.len()];
        for level in levels(&tree.parts) {
            let (mut added, mut stretches) = (Vec::new(), Vec::new());
            let (mut merged, mut pairs, mut halves) = (Vec::new(), Vec::new(), Vec::new());
            for index in level {
                match &tree.parts[index] {
                    Part::Names { onto, order } => {
                        let mut onto =
                            onto.map_or(Vec::new(), |part| std::mem::take(&mut laws[part])).into_iter();
                        stretches.extend(sums.iter().enumerate().map(|(place, sum)| Stretch {
                            onto: onto.next().unwrap_or_else(|| adder.nothing.clone()),
                            place,
                            order: order.clone(),
                            allowance: sum.allowance,
                        }));
                        added.push(index);
                    }
                    Part::Merge(parts) => {
                        let [small, large] = parts.map(|part| std::mem::take(&mut laws[part]));
                        pairs.extend(sums.iter().zip(&small).zip(&large).map(|((sum, small), large)| Pair {
                            laws: [small.law, large.law],
                            allowance: sum.allowance,
                            room: 0,
                        }));
                        halves.extend([small, large]);
                        merged.push(index);
                    }
                }
            }
            let fresh = adder.add(&mut lane.stream, &stretches)?;
            let mut fresh = fresh.into_iter().chain(merge(&mut lane.stream, &pairs)?);
            for index in added.into_iter().chain(merged) {
                laws[index] = fresh.by_ref().take(sums.len()).collect();
            }
            lane.check(watch)?;
        }
        download(&mut lane.stream, &laws[laws.len() - 1])
    }
}

fn download(stream: &mut Stream, held: &[Held]) -> Result<Vec<Law>, Fault> {
    let (laws, mut offsets): (Vec<_>, _) = (held.iter().map(|held| held.law).collect(), vec![0]);
    laws.iter().for_each(|law| offsets.push(offsets[offsets.len() - 1] + law.len));
    let cells = stream.allocate::<f64>(offsets[laws.len()])?;
    let uploaded = (stream.upload(&laws)?, stream.upload(&offsets)?);
    let launch = Gather { laws: uploaded.0.address(), offsets: uploaded.1.address(), cells: cells.address() };
    stream.launch([laws.len(), 1, 1], launch)?;
    let cells = results(stream, &cells)?;
    let each = laws.iter().zip(offsets).map(|(law, first)| Law {
        cells: Cells { start: law.start, values: cells[first..][..law.len].to_vec() },
        over: Lump { mass: law.over_mass, moment: law.over_moment },
        dropped: law.dropped,
    });
    Ok(each.collect())
}
