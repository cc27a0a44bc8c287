//! Divides obligors out of the kept transforms, multiplies others in, and reads the result.

use super::keep::{Frame, Kept, Strand, Transforms};
use crate::answer::{Answer, Plan};
use crate::book::Mover;
use crate::dependence::Probit;
use crate::method::{Grid, Resolution};
use crate::pass::moments::{self, Moments};
use crate::planner::Stage;
use crate::reading::{Extent, Reader};
use lossfold_numerics::cells::{CellsView, Lump};
use lossfold_numerics::cubature::{Linear, Parts};
use lossfold_numerics::fft::Fft;
use lossfold_numerics::kernel::{exchange, normal, vector};
use lossfold_numerics::mixture::Mixture;
use std::collections::BTreeMap;
use std::sync::Arc;

/// A mover on the book's own axes and unit.
struct Name {
    /// 1 if it enters, and −1 if it leaves.
    sign: f64,
    units: f64,
    probit: Probit,
}

impl Name {
    /// Its PD at each spot.
    fn pds(&self, strands: &[Arc<Strand>]) -> Vec<f64> {
        let mut arguments = Vec::new();
        for strand in strands {
            let (base, slope) = self.probit.along(&strand.line);
            arguments.extend(strand.spots().map(|(nodes, _)| base + slope * nodes[0].t));
        }
        let mut pds = vec![0.0; arguments.len()];
        normal::cdf(&arguments, &arguments, 0.0, &mut pds);
        pds
    }
}

/// The sums of the transforms on one frame.
#[derive(Default)]
struct Sums {
    /// For each name, e^(−iωl) at the frequencies so far needed.
    phases: Vec<Vec<f64>>,
    by_part: Parts<Vec<f64>>,
}

impl Transforms {
    /// `None` if the kept nodes cannot give the changed book to the tolerance.
    pub fn exchange(&self, original: &Answer, movers: &[Mover]) -> Option<Answer> {
        let (grid, mut extent, mut mean) = (&self.stage.grid, self.extent, self.mean);
        let (mut names, mut moved) = (Vec::new(), (0.0, 0.0));
        for mover in movers {
            let (sign, exact) = (if mover.enters { 1.0 } else { -1.0 }, mover.loss / extent.unit.amount(1.0));
            let (units, probit) = (exact.round(), self.axes.probit(mover)?);
            let rounding = ((exact - units).abs() - 8.0 * f64::EPSILON * exact.abs()).max(0.0);
            if probit.steepness() > self.steepest || (rounding > 0.0 && grid.resolution == Resolution::Exact)
            {
                return None;
            }
            let certain = mover.pd == 1.0;
            extent.least += sign * if certain { units } else { units.min(0.0) };
            extent.most += sign * if certain { units } else { units.max(0.0) };
            extent.unit.rounding += rounding;
            moved = (moved.0 + f64::min(sign * units, 0.0), moved.1 + f64::max(sign * units, 0.0));
            mean += sign * units * probit.mean();
            names.push(Name { sign, units, probit });
        }
        if moved.0 < -self.room || moved.1 > self.room || extent.least >= extent.most {
            return None;
        }
        let moments = self.moments(&names, mean)?;
        extent.deviation = moments.deviation;
        let mut answer = self.read(original, &names, extent, moved)?;
        let added = |(mover, name): (&Mover, &Name)| name.sign * mover.loss * name.probit.mean();
        answer.set_moments(moments, extent.unit);
        answer.expected_loss = original.expected_loss + movers.iter().zip(&names).map(added).sum::<f64>();
        answer.standard_deviation_error +=
            extent.unit.amount(extent.unit.rounding - self.extent.unit.rounding);
        Some(answer)
    }

    /// Cumulants add over the names. `None` if too few of their digits are left.
    fn moments(&self, names: &[Name], mean: f64) -> Option<Moments> {
        let pds: Vec<Vec<f64>> = names.iter().map(|name| name.pds(&self.moments.0)).collect();
        let (mut parts, mut value) = (Parts::default(), vec![0.0; 3]);
        for (index, (nodes, kept)) in self.moments.0.iter().flat_map(|strand| strand.spots()).enumerate() {
            let Kept::Cumulants(mut cumulants) = *kept else { continue };
            for (name, pds) in names.iter().zip(&pds) {
                let (p, l) = (pds[index], name.units);
                let v = p * (1.0 - p);
                let own =
                    [p * l, v * l * l, v * (1.0 - 2.0 * p) * l.powi(3), v * (1.0 - 6.0 * v) * l.powi(4)];
                cumulants.iter_mut().zip(own).for_each(|(sum, own)| *sum += name.sign * own);
            }
            value.copy_from_slice(&moments::about(
                if self.axes.rank() == 0 { cumulants[0] } else { mean },
                cumulants,
            ));
            parts.add(&nodes[0], &value);
        }
        let moments = Moments::read(mean, &*self.moments_rule, false, &parts).0;
        (moments.deviation > 0.01 * self.extent.deviation).then_some(moments)
    }

    /// `moved` is the furthest that the change can move the loss down and up.
    fn read(&self, original: &Answer, names: &[Name], extent: Extent, moved: (f64, f64)) -> Option<Answer> {
        let focus: Vec<_> =
            self.levels.iter().map(|(_, span)| (span.0 + moved.0, span.1 + moved.1)).collect();
        let (step, resolution) = (self.stage.grid.step, self.stage.grid.resolution);
        let grid = Grid::new(step, resolution, &focus, (extent.least, extent.most));
        let (first, second) = self.law.0.split_at(self.law.0.len() / 2);
        let (first, second) =
            rayon::join(|| self.mix(names, first, &grid), || self.mix(names, second, &grid));
        let mut parts = Parts::<Mixture>::default();
        for (part, (mut first, second)) in first?.into_iter().zip(second?).enumerate() {
            first.add(1.0, &second);
            *parts.part(part) = first;
        }

        // A name damps the detail beyond the grid by at most e^(−2pq), and one that leaves no longer does.
        let most =
            |name: &Name| name.pds(&self.law.0).iter().map(|p| 2.0 * p * (1.0 - p)).fold(0.0, f64::max);
        let damping: f64 = names.iter().filter(|name| name.sign < 0.0).map(most).sum();
        let stage = Stage { grid, roughness: self.stage.roughness * damping.exp(), ..self.stage.clone() };
        let mut zero = Mixture::default();
        zero.reset(&stage.grid.windows);
        let total = parts.total(&*self.rule, zero);
        let reader = Reader::new(extent, &stage, &*self.rule, (&total, &parts), self.tolerance);
        let measures = |((tail, _), before): (&(f64, _), &crate::answer::Measures)| {
            let level = reader.level(*tail).ok()?;
            let met =
                [&level.var_figure, &level.es_figure].iter().all(|figure| figure.miss(self.tolerance) <= 1.0);
            met.then(|| level.measures(before.confidence, extent.unit, 0.0))
        };
        Some(Answer {
            measures: self.levels.iter().zip(&original.measures).map(measures).collect::<Option<_>>()?,
            plan: Plan { from_transforms: true, dropped_probability: reader.dropped, ..original.plan },
            ..original.clone()
        })
    }

    /// The changed law on some lines, for each part of the rule.
    fn mix(&self, names: &[Name], strands: &[Arc<Strand>], grid: &Grid) -> Option<Vec<Mixture>> {
        let pds: &[Vec<f64>] = &names.iter().map(|name| name.pds(strands)).collect::<Vec<_>>();
        let (mut frames, mut values) = (BTreeMap::<Frame, Sums>::new(), Vec::new());
        let mut mixtures = vec![Mixture::default(); self.rule.part_count()];
        mixtures.iter_mut().for_each(|mixture| mixture.reset(&grid.windows));
        let spots = strands.iter().flat_map(|strand| strand.spots().map(|spot| (&strand.values, spot)));
        for (index, (all, (nodes, kept))) in spots.enumerate() {
            let each = || names.iter().zip(pds).map(|(name, pds)| (name, pds[index]));
            let dropped = match kept {
                Kept::Mean { mean, dropped } => {
                    let mean =
                        mean + each().map(|(name, p)| name.sign * p * name.units / grid.step).sum::<f64>();
                    let gap = grid.gap_holding((mean * grid.step, mean * grid.step))?;
                    for node in nodes {
                        mixtures[node.part].gaps[gap] += Lump::at(mean, node.weight);
                    }
                    *dropped
                }
                Kept::Transform { frame, values: within, dropped } => {
                    let kept = &all[within.clone()];
                    let (sums, mut magnified) = (frames.entry(*frame).or_default(), 1.0);
                    sums.phases.resize_with(names.len(), Vec::new);
                    for (name, phases) in
                        names.iter().zip(&mut sums.phases).filter(|entry| entry.1.len() < kept.len())
                    {
                        exchange::extend_phases(
                            name.units / grid.step / frame.len as f64,
                            kept.len(),
                            phases,
                        );
                    }
                    // The usual trade brings one name, and then the kept transform need not be copied.
                    if let ([Name { sign: 1.0, .. }], [node]) = (names, nodes) {
                        let entering = (pds[0][index], &sums.phases[0][..]);
                        exchange::add_multiplied(node.weight, entering, kept, sums.by_part.part(node.part));
                    } else {
                        values.clear();
                        values.extend_from_slice(kept);
                        for ((name, p), phases) in each().zip(&sums.phases) {
                            if name.sign > 0.0 {
                                exchange::multiply(p, phases, &mut values);
                            } else {
                                // Undoing a name is an alternating series whose terms add up to this.
                                magnified /= (1.0 - 2.0 * p).abs();
                                exchange::divide(p, phases, &mut values);
                            }
                        }
                        nodes.iter().for_each(|node| sums.by_part.add(node, &values));
                    }
                    dropped * magnified
                }
                Kept::Cumulants(_) => continue,
            };
            nodes.iter().for_each(|node| mixtures[node.part].dropped += node.weight.abs() * dropped);
        }
        // This also keeps out the NaN of a name that was divided out at a PD of one half.
        let rarest = self.levels.iter().map(|level| level.0).fold(1.0, f64::min);
        if !mixtures.iter().all(|mixture| mixture.dropped < rarest) {
            return None;
        }

        let (mut fft, mut terms, mut cells) = (Fft::default(), Vec::new(), Vec::new());
        for (frame, sums) in &frames {
            for (part, sum) in sums.by_part.iter() {
                exchange::unpack(sum, 1.0 / frame.len as f64, frame.len / 2 + 1, &mut terms);
                fft.inverse(&mut terms, &mut cells);
                if grid.resolution == Resolution::Exact {
                    mixtures[part].dropped += vector::remove_noise(&mut cells);
                }
                mixtures[part].add_cells(
                    &grid.windows,
                    1.0,
                    CellsView { start: frame.start, values: &cells },
                );
            }
        }
        Some(mixtures)
    }
}
