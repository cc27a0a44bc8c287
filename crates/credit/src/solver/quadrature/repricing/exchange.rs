//! Divides obligors out of the kept transforms, multiplies others in, and reads the result.

use super::{CachedFrame, CachedLines, Kept, Stretch, Transforms};
use crate::book::ObligorChange;
use crate::measure::{Answer, Plan};
use crate::model::dependence::Probit;
use crate::model::grid::{Grid, Resolution};
use crate::solver::Repricer;
use crate::solver::quadrature::pass::moments::{self, Moments};
use crate::solver::quadrature::planner::Stage;
use crate::solver::quadrature::reading::{Extent, Reader};
use lossfold_numerics::cells::{CellsView, Lump};
use lossfold_numerics::cubature::{Linear, Parts};
use lossfold_numerics::fft::Fft;
use lossfold_numerics::kernel::link::{self, Link};
use lossfold_numerics::kernel::{exchange, vector};
use lossfold_numerics::mixture::Mixture;
use lossfold_numerics::parallel;

/// An obligor's change on the book's own axes and unit.
struct Name {
    /// 1 if it enters, and −1 if it leaves.
    sign: f64,
    units: f64,
    probit: Probit,
    /// At each cached node of the law.
    pds: Vec<f64>,
}

/// A PD at each cached node.
fn pds(probit: &Probit, cached_lines: &CachedLines) -> Vec<f64> {
    let mut arguments = Vec::new();
    for cached_line in &cached_lines.0 {
        let (base, slope) = probit.along(&cached_line.line);
        arguments.extend(cached_line.cached_nodes().map(|(nodes, _)| base + slope * nodes[0].t));
    }
    link::probabilities(Link::Normal, &mut arguments);
    arguments
}

impl Repricer for Transforms {
    fn bytes(&self) -> usize {
        self.bytes
    }

    fn reprice(&self, original: &Answer, obligor_changes: &[ObligorChange]) -> Option<Answer> {
        let (grid, mut extent, mut mean) = (&self.stage.grid, self.extent, self.mean);
        let (mut names, mut moved) = (Vec::new(), (0.0, 0.0));
        for obligor_change in obligor_changes {
            let (sign, exact) = (
                if obligor_change.enters { 1.0 } else { -1.0 },
                obligor_change.loss / extent.unit.amount(1.0),
            );
            let (units, probit) = (exact.round(), self.axes.probit(obligor_change)?);
            let rounding = ((exact - units).abs() - 8.0 * f64::EPSILON * exact.abs()).max(0.0);
            if probit.steepness() > self.steepest || (rounding > 0.0 && grid.resolution == Resolution::Exact)
            {
                return None;
            }
            let certain = obligor_change.pd == 1.0;
            extent.least += sign * if certain { units } else { units.min(0.0) };
            extent.most += sign * if certain { units } else { units.max(0.0) };
            extent.unit.rounding += rounding;
            moved = (moved.0 + f64::min(sign * units, 0.0), moved.1 + f64::max(sign * units, 0.0));
            mean += sign * units * probit.mean();
            names.push(Name { sign, units, pds: pds(&probit, &self.law), probit });
        }
        if moved.0 < -self.room || moved.1 > self.room || extent.least >= extent.most {
            return None;
        }
        let moments = self.moments(&names, mean)?;
        extent.deviation = moments.deviation;
        let mut answer = self.read(original, &names, extent, moved)?;
        let added = |(obligor_change, name): (&ObligorChange, &Name)| {
            name.sign * obligor_change.loss * name.probit.mean()
        };
        answer.set_moments(moments, extent.unit);
        answer.expected_loss =
            original.expected_loss + obligor_changes.iter().zip(&names).map(added).sum::<f64>();
        answer.standard_deviation_error +=
            extent.unit.amount(extent.unit.rounding - self.extent.unit.rounding);
        Some(answer)
    }
}

impl Transforms {
    /// Cumulants add over the names. `None` if too few of their digits are left.
    fn moments(&self, names: &[Name], mean: f64) -> Option<Moments> {
        let pds: Vec<Vec<f64>> = names.iter().map(|name| pds(&name.probit, &self.moments)).collect();
        let (mut parts, mut value) = (Parts::default(), vec![0.0; 3]);
        for (index, (nodes, kept)) in
            self.moments.0.iter().flat_map(|cached_line| cached_line.cached_nodes()).enumerate()
        {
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
        let loss_windows: Vec<_> =
            self.levels.iter().map(|(_, span)| (span.0 + moved.0, span.1 + moved.1)).collect();
        let (step, resolution) = (self.stage.grid.step, self.stage.grid.resolution);
        let grid = Grid::new(step, resolution, &loss_windows, (extent.least, extent.most));
        let by_frame = parallel::each(&self.frames, |frame| self.mix((names, moved), frame, &grid));
        let mut parts = Parts::<Mixture>::default();
        for mixtures in by_frame {
            mixtures?.iter().enumerate().for_each(|(part, mixture)| parts.part(part).add(1.0, mixture));
        }

        // A name damps the detail beyond the grid by at most e^(−2pq), and one that leaves no longer does.
        let most = |name: &Name| name.pds.iter().map(|p| 2.0 * p * (1.0 - p)).fold(0.0, f64::max);
        let damping: f64 = names.iter().filter(|name| name.sign < 0.0).map(most).sum();
        let stage = Stage { grid, roughness: self.stage.roughness * damping.exp(), ..self.stage.clone() };
        let total = parts.total(&*self.rule, Mixture::empty(&stage.grid.windows));
        let reader = Reader::new(extent, &stage, &*self.rule, (&total, &parts), self.tolerance);
        let measures = |((tail, _), before): (&(f64, _), &crate::measure::Measures)| {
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

    /// The changed law at the cached nodes of one frame, for each part of the rule.
    fn mix(
        &self,
        (names, moved): (&[Name], (f64, f64)),
        (frame, stretches): &(Option<CachedFrame>, Vec<Stretch>),
        grid: &Grid,
    ) -> Option<Vec<Mixture>> {
        let mut mixtures = vec![Mixture::empty(&grid.windows); self.rule.part_count()];
        let (mut sums, mut values) = (vec![Vec::new(); mixtures.len()], Vec::new());
        // For each name, e^(−iωl) at the frequencies so far needed.
        let mut phases = vec![Vec::new(); names.len()];
        for stretch in stretches {
            let cached_line = &self.law.0[stretch.cached_line];
            for (cached_node, (nodes, kept)) in
                (stretch.first..).zip(cached_line.some_cached_nodes(stretch.cached_nodes.clone()))
            {
                let each = || names.iter().map(|name| (name, name.pds[cached_node]));
                let mut add_mean = |gap: Option<usize>, mean: f64| {
                    let mean =
                        mean + each().map(|(name, p)| name.sign * p * name.units / grid.step).sum::<f64>();
                    let gap = gap.or_else(|| grid.gap_holding((mean * grid.step, mean * grid.step)))?;
                    for node in nodes {
                        mixtures[node.part].gaps[gap] += Lump::at(mean, node.weight);
                    }
                    Some(())
                };
                let dropped = match kept {
                    &Kept::Mean { mean, dropped } => add_mean(None, mean).map(|()| dropped)?,
                    // Transforms are kept for the largest change, and a small one brings fewer of them to VaR.
                    &Kept::Transform { mean, reach, dropped, .. }
                        if let gap @ Some(_) = grid.gap_holding((reach.0 + moved.0, reach.1 + moved.1)) =>
                    {
                        add_mean(gap, mean).map(|()| dropped)?
                    }
                    Kept::Transform { frame, values: within, dropped, .. } => {
                        let (kept, mut magnified) = (&cached_line.values[within.clone()], 1.0);
                        for (name, phases) in names.iter().zip(&mut phases) {
                            let turns = name.units / grid.step / frame.len as f64;
                            exchange::extend_phases(turns, kept.len(), phases);
                        }
                        // The usual trade brings one name, and then the kept transform need not be copied.
                        if let ([name @ Name { sign: 1.0, .. }], [node]) = (names, nodes) {
                            let entering = (name.pds[cached_node], &phases[0][..]);
                            exchange::add_multiplied(node.weight, entering, kept, &mut sums[node.part]);
                        } else {
                            values.clear();
                            values.extend_from_slice(kept);
                            for ((name, p), phases) in each().zip(&phases) {
                                if name.sign > 0.0 {
                                    exchange::multiply(p, phases, &mut values);
                                } else {
                                    // Undoing a name is an alternating series whose terms add up to this.
                                    magnified /= (1.0 - 2.0 * p).abs();
                                    exchange::divide(p, phases, &mut values);
                                }
                            }
                            nodes.iter().for_each(|node| sums[node.part].add(node.weight, &values));
                        }
                        dropped * magnified
                    }
                    Kept::Cumulants(_) => continue,
                };
                nodes.iter().for_each(|node| mixtures[node.part].dropped += node.weight.abs() * dropped);
            }
        }
        // This also keeps out the NaN of a name that was divided out at a PD of one half.
        let rarest = self.levels.iter().map(|level| level.0).fold(1.0, f64::min);
        if !mixtures.iter().all(|mixture| mixture.dropped < rarest) {
            return None;
        }
        if let Some(frame) = frame {
            invert(frame, &sums, grid, &mut mixtures);
        }
        Some(mixtures)
    }
}

/// Adds the law of each sum of transforms to its mixture.
fn invert(frame: &CachedFrame, sums: &[Vec<f64>], grid: &Grid, mixtures: &mut [Mixture]) {
    let (mut fft, mut terms, mut cells) = (Fft::default(), Vec::new(), Vec::new());
    for (sum, mixture) in sums.iter().zip(mixtures).filter(|part| !part.0.is_empty()) {
        exchange::unpack(sum, 1.0 / frame.len as f64, frame.len / 2 + 1, &mut terms);
        fft.inverse(&mut terms, &mut cells);
        if grid.resolution == Resolution::Exact {
            mixture.dropped += vector::remove_noise(&mut cells);
        }
        mixture.add_cells(&grid.windows, 1.0, CellsView { start: frame.start, values: &cells });
    }
}
