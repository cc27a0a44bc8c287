//! Walks many pieces of lines at once, with bucket moments that kernels compute.
//!
//! Where a walk goes next depends on the bucket moments that it has seen. So each is run against a table,
//! and notes what the table lacks. One launch then serves the wishes of all, and they run again.

use crate::backend::{Course, Kernels, Place};
use crate::book::names::BucketMoments;
use crate::solver::quadrature::method::Site;
use crate::solver::quadrature::pass::walk::{Probe, Walk};
use foldhash::HashMap;
use lossfold_numerics::cubature::{Line, Node};
use lossfold_run::Stop;
use std::ops::Range;

/// The ends of a stretch, and whether a bound on it is wanted or the bucket moments at one place.
type Wish = ((f64, f64), bool);

struct Table<'a> {
    line: &'a Line,
    course: &'a Course,
    spreads: HashMap<(u64, u64, bool), (Place<'a>, BucketMoments)>,
    wishes: Vec<Wish>,
    /// Those of the latest walk.
    sites: Vec<Site<'a>>,
}

fn key(((low, high), bounding): Wish) -> (u64, u64, bool) {
    (low.to_bits(), high.to_bits(), bounding)
}

impl Table<'_> {
    fn look_up(&mut self, wish: Wish) -> Option<&BucketMoments> {
        let known = self.spreads.get(&key(wish));
        self.wishes.extend(known.is_none().then_some(wish));
        known.map(|known| &known.1)
    }
}

impl Probe for Table<'_> {
    fn worst(&mut self, ends: (f64, f64)) -> Option<&BucketMoments> {
        self.look_up((ends, true))
    }

    fn at(&mut self, t: f64) -> Option<&BucketMoments> {
        self.look_up(((t, t), false))
    }

    fn visit(&mut self, nodes: &[Node], precision: f64, gap: Option<usize>, mean: f64) {
        if self.wishes.is_empty() {
            let (place, bucket_moments) = self.spreads[&key(((nodes[0].t, nodes[0].t), false))].clone();
            self.sites.push(Site {
                line: self.line,
                place,
                nodes: nodes.to_vec(),
                bucket_moments,
                precision,
                gap,
                mean,
            });
        }
    }
}

/// The sites of each piece of each line, in the order of a walk on the CPU.
pub fn sites<'a>(
    walk: &Walk,
    kernels: &dyn Kernels,
    lines: &'a [(Course, Line, Vec<Range<usize>>)],
) -> Result<Vec<Site<'a>>, Stop> {
    let mut tables = Vec::new();
    for (course, line, pieces) in lines {
        let table =
            || Table { line, course, spreads: HashMap::default(), wishes: Vec::new(), sites: Vec::new() };
        tables.extend(pieces.iter().map(|piece| (&line.nodes[piece.clone()], table())));
    }
    let mut open: Vec<_> = tables.iter_mut().collect();
    while !open.is_empty() {
        for (nodes, table) in &mut open {
            table.sites.clear();
            walk.probe(table.line, nodes, table)?;
        }
        open.retain(|(_, table)| !table.wishes.is_empty());
        let wishes = open.iter().flat_map(|(_, table)| {
            let (course, mixing_transforms) =
                (table.course, walk.portfolio.model.mixing_transforms_on(table.line));
            let place = move |&(ends, bounding): &Wish| Place {
                course,
                ends,
                mixing_transforms: mixing_transforms(ends),
                bounding,
                tilt: 0.0,
                off_half: false,
            };
            table.wishes.iter().map(place)
        });
        let places: Vec<Place> = wishes.collect();
        let cumulants = kernels.cumulants(&places, walk.watch)?;
        let bucket_moments = |buckets: &[[f64; _]]| BucketMoments {
            buckets: buckets.iter().map(|own| (own[0], own[1])).collect(),
        };
        let mut found =
            places.into_iter().zip(cumulants.chunks(walk.portfolio.names.buckets.len()).map(bucket_moments));
        for (_, table) in &mut open {
            table.spreads.extend(table.wishes.drain(..).map(key).zip(&mut found));
        }
    }
    Ok(tables.into_iter().flat_map(|(_, table)| table.sites).collect())
}
