//! The obligors that an edit takes out of a book and puts into it, as factors of the transform at the kept nodes.

use super::nodes::{Batch, Frame};
use super::tails::Tail;
use crate::book::{Book, Edit};
use crate::measure::{Difference, Pair};
use crate::model::dependence::Latent;
use crate::model::multi_state::MultiState;
use crate::solver::quadrature::pass::{Portfolio, moments};
use crate::solver::spectral::factor::Factor;
use crate::solver::spectral::grid::Grid;
use crate::solver::spectral::layout::Layout;
use crate::solver::spectral::obligors::{Members, Obligors};
use crate::solver::spectral::scope;
use crate::solver::spectral::transform::Transforms;
use crate::solver::spectral::window::Window;
use lossfold_numerics::kernel::batch::chances::{Chances, Factors};
use lossfold_numerics::kernel::batch::spectra::{Blend, Block, Ratio};
use lossfold_numerics::kernel::batch::{NODES, entries};
use lossfold_numerics::matrix::Vector;
use lossfold_run::{Error, Watch, checkpoint};
use std::sync::Arc;

/// With more obligors on one side than this, a fresh run is about as quick.
const MOST_OBLIGORS: usize = 64;
/// An obligor that enters may be larger than all that leave by this share of the way to VaR. One that is larger still
/// opens ways to the tail that the nodes are not aimed at.
const LARGEST: f64 = 0.5;
/// A random loss of over so many cells, at over this chance, may be all that smooths the law. The spectra have then
/// lost the frequencies that dividing it out would bring back.
const SMOOTHING_CELLS: f64 = 4.0;
const SMOOTHING_CHANCE: f64 = 0.8;
/// Less of an obligor's variance than this, along factors that the nodes leave out, counts as none.
const UNSPANNED: f64 = 1e-9;
/// The batches that show about how likely an obligor is to move in the tail.
const SAMPLE: usize = 4;

/// The obligors on one side of an edit, in units of their own.
pub struct Side<'a> {
    pub book: &'a Book,
    pub obligors: Obligors,
    pub members: Members,
    /// The variable of each of the book's obligors.
    pub variables: Vec<u32>,
    /// One of its units in those of the frame.
    pub scale: f64,
    /// In money: the loss at which every variable is zero, and the mean.
    pub offset: f64,
    mean: f64,
}

pub struct Exchange<'a> {
    /// What leaves, and what enters.
    pub sides: [Option<Side<'a>>; 2],
    /// In money: what it adds to the loss at which every variable is zero, and to the mean.
    pub offset: f64,
    pub mean: f64,
    /// How much further gains reach: by the largest obligor, and on average by all.
    pub gains: (f64, f64),
}

/// What a variable is like in the tail, in the frame's units.
#[derive(Default)]
struct Extent {
    size: f64,
    gain: f64,
    chance: f64,
    is_random: bool,
}

impl<'a> Side<'a> {
    /// `None` if the frame cannot hold its model.
    pub fn new(frame: &Frame, book: &'a Book, watch: Watch) -> Result<Option<Self>, Error> {
        let is_unspanned = |row: usize| {
            let mut loadings = Vector::zeros(frame.factor_names.len());
            book.loadings
                .columns
                .iter()
                .for_each(|column| loadings[column.pick.factor(row)] += column.beta[row]);
            (&frame.unspanned * &loadings).dot(&loadings) > UNSPANNED
        };
        let leads = || (0..book.position_count()).filter(|&row| book.lead(row) == row);
        if book.factor_names() != frame.factor_names
            || scope::of_recoveries(book).is_some()
            || leads().any(|row| book.pds[row] > 0.0 && is_unspanned(row))
        {
            return Ok(None);
        }
        let (all, members) = Obligors::of_book(book, &frame.query, frame.accuracy, watch)?;
        let (obligors, variables) = all.arranged(|_| 0, false, watch)?;
        let (names, tail) = (book.names(), 1.0 - frame.original.measures[0].confidence);
        let model = Latent::new(book, names, true);
        let multi_state =
            MultiState::new(book, || model.pds_at(&[]).into_owned(), frame.accuracy, tail, watch)?;
        let mean = moments::mean(&Portfolio { book, names, model, multi_state, representatives: None });
        let (scale, offset) = (frame.unit.units(names.unit.amount(1.0)), names.unit.loss(members.offset));
        Ok(Some(Self { book, obligors, members, variables, scale, offset, mean: names.unit.loss(mean) }))
    }

    /// The variables that can move the loss.
    fn moving(&self) -> impl Iterator<Item = usize> {
        (0..self.obligors.variables.len()).filter(|&index| self.obligors.sizes[index] > 0.0)
    }

    /// In the frame's units.
    fn gain(&self, index: usize) -> f64 {
        let atoms = 0..self.obligors.variables[index].atoms.len();
        self.scale * atoms.map(|atom| -self.obligors.ends(index, atom).0).fold(0.0, f64::max)
    }

    pub fn largest_gain(&self) -> f64 {
        self.moving().map(|index| self.gain(index)).fold(0.0, f64::max)
    }

    fn extents(&self, frame: &Frame) -> Vec<Extent> {
        let samples = Vec::from_iter(
            frame.batches[..SAMPLE].iter().map(|batch| self.obligors.chances_at(&batch.factors)),
        );
        let extent = |index: usize| {
            let atoms = entries(&self.obligors.variables[index].atoms);
            let chances =
                samples.iter().flat_map(|sample| &sample.atoms[atoms.clone()]).flat_map(|row| row.iter());
            Extent {
                size: self.scale * self.obligors.sizes[index],
                gain: self.gain(index),
                chance: f64::from(chances.sum::<f32>()) / (SAMPLE * NODES) as f64,
                is_random: self.obligors.random_loss(index).is_some(),
            }
        };
        self.moving().map(extent).collect()
    }
}

impl<'a> Exchange<'a> {
    /// `None` if the kept nodes cannot show it.
    pub fn new(frame: &Frame, edit: &'a Edit, watch: Watch) -> Result<Option<Self>, Error> {
        let is_large = |book: &Book| {
            (0..book.position_count()).filter(|&row| book.lead(row) == row).count() > MOST_OBLIGORS
        };
        if edit.before.iter().chain(&edit.after).any(is_large) {
            return Ok(None);
        }
        let side = |book: &'a Option<Book>| {
            book.as_ref().map(|book| Side::new(frame, book, watch.untimed())).transpose()
        };
        let (before, after) = lossfold_numerics::parallel::join(|| side(&edit.before), || side(&edit.after));
        let sides = [before?, after?];
        if sides.iter().any(|side| matches!(side, Some(None))) {
            return Ok(None);
        }
        let sides = sides.map(Option::flatten);
        let [leaving, entering] =
            sides.each_ref().map(|side| side.iter().flat_map(|side| side.extents(frame)).collect::<Vec<_>>());
        let most = |extents: &[Extent], of: fn(&Extent) -> f64| extents.iter().map(of).fold(0.0, f64::max);
        let growth = |of: fn(&Extent) -> f64| (most(&entering, of) - most(&leaving, of)).max(0.0);
        let smooths = |own: &Extent| {
            own.is_random && own.size > SMOOTHING_CELLS * frame.grid.step && own.chance > SMOOTHING_CHANCE
        };
        if growth(|own| own.size) > LARGEST * frame.reach || leaving.iter().any(smooths) {
            return Ok(None);
        }
        let mean_gain = |extents: &[Extent]| extents.iter().map(|own| own.chance * own.gain).sum::<f64>();
        let gains = (growth(|own| own.gain), mean_gain(&entering) - mean_gain(&leaving));
        let added =
            |of: fn(&Side) -> f64| sides[1].as_ref().map_or(0.0, of) - sides[0].as_ref().map_or(0.0, of);
        Ok(Some(Self { offset: added(|side| side.offset), mean: added(|side| side.mean), gains, sides }))
    }

    /// Whether it only adds a certain amount.
    fn is_certain(&self) -> bool {
        self.sides.iter().flatten().all(|side| side.moving().next().is_none())
    }

    pub fn difference(&self, frame: &Frame, before: &Tail, after: &Tail) -> Difference {
        let value = Pair { value_at_risk: self.offset, expected_shortfall: self.offset };
        match self.is_certain() {
            true => Difference { value, ..Difference::default() },
            false => Difference::new(frame, before, after, self.offset),
        }
    }

    pub fn factors(&self, grid: &Grid) -> OnGrid<'_> {
        OnGrid(
            self.sides
                .each_ref()
                .map(|side| side.as_ref().map(|side| (side.on_grid(grid), side.moving().collect()))),
        )
    }
}

impl Side<'_> {
    pub fn on_grid(&self, grid: &Grid) -> SideOnGrid<'_> {
        let window = grid.window;
        let window =
            Window { period: window.period / self.scale, damping: window.damping * self.scale, ..window };
        let layout = Layout::of_factors(&self.obligors, Arc::new(Grid::new(window, grid.cells)));
        SideOnGrid { layout, scale: self.scale }
    }
}

pub struct SideOnGrid<'a> {
    layout: Layout<'a>,
    scale: f64,
}

/// Each side with the variables that can move the loss.
pub struct OnGrid<'a>([Option<(SideOnGrid<'a>, Vec<usize>)>; 2]);

/// Working memory for each side.
#[derive(Default)]
pub struct Scratch {
    chances: [Chances; 2],
    atoms: [Vec<Block>; 2],
    changed: Transforms,
}

/// One of a side's variables, with that side's chances at a batch.
pub type Member<'a> = (&'a SideOnGrid<'a>, usize, &'a Chances);

impl OnGrid<'_> {
    /// Returns how many pairs of a variable that leaves and one that enters there are. Either may be missing.
    fn set_chances(&self, factors: &Factors, chances: &mut [Chances; 2]) -> usize {
        checkpoint();
        for ((side, _), chances) in
            self.0.iter().zip(chances).filter_map(|(side, own)| Some((side.as_ref()?, own)))
        {
            side.layout.obligors.set_chances(side.layout.large.clone(), factors, chances);
        }
        self.0.iter().flatten().map(|side| side.1.len()).max().unwrap_or(0)
    }

    fn pair<'a>(&'a self, place: usize, chances: &'a [Chances; 2]) -> [Option<Member<'a>>; 2] {
        [0, 1].map(|at| {
            self.0[at].as_ref().and_then(|(side, moving)| Some((side, *moving.get(place)?, &chances[at])))
        })
    }

    /// Changes the transforms of one batch.
    pub fn apply(
        &self,
        factors: &Factors,
        transforms: &mut Transforms,
        Scratch { chances, atoms, .. }: &mut Scratch,
    ) {
        for place in 0..self.set_chances(factors, chances) {
            exchange(self.pair(place, chances), transforms, atoms);
        }
    }

    /// Adds the changed transforms of one batch to a weighted sum. Those of a single obligor's change are never written.
    pub fn add(&self, batch: &Batch, kept: &Transforms, sum: &mut Transforms, scratch: &mut Scratch) {
        let Scratch { chances, atoms, changed } = scratch;
        let last = self.set_chances(&batch.factors, chances).saturating_sub(1);
        if last > 0 {
            changed.copy_from(kept);
            (0..last).for_each(|place| exchange(self.pair(place, chances), changed, atoms));
        }
        let from = if last > 0 { &*changed } else { kept };
        visit(self.pair(last, chances), blocks_of(from), atoms, |node, ratio, mean| {
            let (own, spectrum, weight) = (&mut sum.spectra[node], &from.spectra[node], batch.weights[node]);
            own.resize(own.len().max(spectrum.len()), Block::default());
            ratio.add(own, weight, spectrum);
            sum.means[node] += weight * (from.means[node] + mean);
            sum.zeros[node] += weight * zero_after(from.zeros[node], ratio);
        });
    }
}

fn blocks_of(transforms: &Transforms) -> usize {
    transforms.spectra.iter().map(Vec::len).max().unwrap_or(0)
}

/// The probability that every variable is zero. A factor's constant is the chance that its variable is.
fn zero_after(before: f64, ratio: Ratio) -> f64 {
    (before * ratio.entering.constant / ratio.leaving.constant.max(1e-9)).clamp(0.0, 1.0)
}

/// Divides the first out of a batch's transforms, and multiplies the second in.
pub fn exchange(members: [Option<Member>; 2], transforms: &mut Transforms, atoms: &mut [Vec<Block>; 2]) {
    visit(members, blocks_of(transforms), atoms, |node, ratio, mean| {
        ratio.apply(&mut transforms.spectra[node]);
        transforms.means[node] += mean;
        transforms.zeros[node] = zero_after(transforms.zeros[node], ratio);
    });
}

/// Gives `take` each node with the ratio of the two, and what that adds to the mean.
fn visit(
    members: [Option<Member>; 2],
    blocks: usize,
    atoms: &mut [Vec<Block>; 2],
    mut take: impl FnMut(usize, Ratio, f64),
) {
    let mut sides = members.into_iter().zip(atoms).map(|(member, atoms)| {
        let (SideOnGrid { layout, scale }, index, chances) = member?;
        let measures = layout.obligors.variables[index].atoms.len();
        Some((Factor::new(layout, index, measures, chances, u16::MAX, blocks, atoms), *scale))
    });
    let (sides, mut terms) = ([sides.next().flatten(), sides.next().flatten()], [Vec::new(), Vec::new()]);
    for node in 0..NODES {
        // The chance that each stays at zero, and its mean.
        let [leaving, entering] = [0, 1].map(|at| {
            sides[at].as_ref().map_or((1.0, 0.0), |(factor, scale)| {
                let (stays, mean) = factor.set_terms(node, &mut terms[at]);
                (stays, scale * mean)
            })
        });
        let ratio = Ratio {
            leaving: Blend { constant: leaving.0, terms: &terms[0] },
            entering: Blend { constant: entering.0, terms: &terms[1] },
        };
        take(node, ratio, entering.1 - leaving.1);
    }
}
