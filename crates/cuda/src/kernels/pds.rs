//! Conditional PDs and their cumulants.

use super::{OnDevice, blocks, results};
use crate::driver::Fault;
use crate::driver::memory::Buffer;
use crate::driver::stream::Stream;
use crate::layout::{self, ConditionalPds, Cumulants, Lines, MultiStateCumulants, Trace};
use lossfold_credit::backend::{Course, Place};
use lossfold_numerics::kernel::bernoulli::ORDER;
use lossfold_numerics::kernel::link::MixingTransform;
use std::ops::Range;

/// A large book is cut into about this many segments, whose sums the host adds up.
const SEGMENTS: usize = 128;

/// The buckets, cut into stretches that one team sums.
pub struct Segments {
    edges: Vec<usize>,
    /// How many each bucket has.
    counts: Vec<usize>,
}

impl Segments {
    pub fn new(buckets: &[Range<usize>], shortest: usize) -> Self {
        let names = buckets.last().map_or(0, |bucket| bucket.end);
        let starts = |bucket: &Range<usize>| bucket.clone().step_by(shortest.max(names / SEGMENTS));
        Self {
            edges: buckets.iter().flat_map(starts).chain([names]).collect(),
            counts: buckets.iter().map(|bucket| starts(bucket).len()).collect(),
        }
    }
}

/// Some places on the device, with a row of PDs each.
pub struct Given {
    pub lines: Lines,
    pub places: Buffer<layout::Place>,
    pub pds: Buffer<f64>,
    _lines: [Buffer<f64>; 2],
}

impl OnDevice {
    pub(super) fn given<'a>(
        &self,
        stream: &mut Stream,
        places: impl Iterator<Item = Place<'a>>,
    ) -> Result<Given, Fault> {
        self.given_some(stream, places, 0..self.losses.len())
    }

    pub(super) fn given_some<'a>(
        &self,
        stream: &mut Stream,
        places: impl Iterator<Item = Place<'a>>,
        names: Range<usize>,
    ) -> Result<Given, Fault> {
        let (book, mut lines) = (self.book.layout, Vec::<&Course>::new());
        let lay_out = |Place { course, ends: (low, high), mixing_transforms, bounding, tilt, off_half }| {
            if lines.last().is_none_or(|&last| !std::ptr::eq(last, course)) {
                lines.push(course);
            }
            let mixing_transforms = mixing_transforms.map(|MixingTransform { offset, linear, shift }| {
                layout::MixingTransform { offset, linear, shift }
            });
            let (bounding, off_half) = (usize::from(bounding), usize::from(off_half));
            layout::Place { line: lines.len() - 1, low, high, mixing_transforms, bounding, tilt, off_half }
        };
        let places: Vec<_> = places.map(lay_out).collect();
        if book.independent != 0 {
            lines.clear();
        }
        let pds = stream.allocate(places.len() * names.len())?;
        let rays = stream.allocate(2 * lines.len() * book.names)?;
        let courses: Vec<f64> =
            lines.iter().flat_map(|line| line.start.iter().chain(&line.drift)).copied().collect();
        let (courses, places) = (stream.upload(&courses)?, stream.upload(&places)?);
        let grid = [blocks(book.names), lines.len(), 1];
        let lines = Lines { courses: courses.address(), rays: rays.address() };
        stream.launch(grid, Trace { book, lines })?;
        let (first, count) = (names.start, names.len());
        stream.launch(
            [blocks(count), places.len(), 1],
            ConditionalPds { book, lines, places: places.address(), first, count, pds: pds.address() },
        )?;
        Ok(Given { lines, places, pds, _lines: [courses, rays] })
    }

    pub(super) fn sum_cumulants(
        &self,
        stream: &mut Stream,
        places: &[Place],
    ) -> Result<Vec<[f64; ORDER]>, Fault> {
        let Segments { edges, counts } = &self.segments;
        let (segments, given) = (edges.len() - 1, self.given(stream, places.iter().copied())?);
        let (sums, edges) =
            (stream.allocate::<[f64; ORDER]>(places.len() * segments)?, stream.upload(edges)?);
        let plain = Cumulants {
            book: self.book.layout,
            pds: given.pds.address(),
            edges: edges.address(),
            places: places.len(),
            segments,
            team: self.team,
            sums: sums.address(),
        };
        let (grid, lines, places_at) =
            ([blocks(sums.len() * self.team), 1, 1], given.lines, given.places.address());
        match &self.multi_state {
            Some(tables) => stream.launch(
                grid,
                MultiStateCumulants { plain, multi_state: tables.layout, lines, places: places_at },
            ),
            None => stream.launch(grid, plain),
        }?;
        let mut sums = results(stream, &sums)?.into_iter();
        let add =
            |total: [f64; ORDER], own: [f64; ORDER]| std::array::from_fn(|order| total[order] + own[order]);
        let of_bucket = |&count: &usize| sums.by_ref().take(count).fold([0.0; ORDER], add);
        Ok(places.iter().flat_map(|_| counts).map(of_bucket).collect())
    }
}
