//! The characteristic function and its derivatives.

use super::pds::Given;
use super::{OnDevice, blocks, results};
use crate::driver::Fault;
use crate::driver::memory::Buffer;
use crate::driver::stream::Stream;
use crate::layout::{
    self, Factors, MultiStateProducts, MultiStateSlopes, Node, PAYOFFS, Products, Spectrum, TransformSlopes,
};
use lossfold_credit::backend::{Attribution, Body, Group, Transform, TransformAdjoint};
use lossfold_numerics::fft::Complex64;

impl OnDevice {
    /// Each transform comes with its row of the PDs.
    fn factors<'a>(
        &self,
        stream: &mut Stream,
        body: Body,
        given: &Given,
        transforms: impl Iterator<Item = (usize, &'a Transform<'a>)>,
    ) -> Result<(Factors, Buffer<layout::Group>), Fault> {
        let members =
            |names: usize| self.multi_state.as_ref().map_or(names, |tables| tables.obligors_before(names));
        let lay_out = |(place, &Transform { period, ref groups, .. })| {
            groups.iter().map(move |&Group { first_frequency, first_name }| layout::Group {
                place,
                period,
                first_frequency,
                first_name: members(first_name),
            })
        };
        let groups = stream.upload(&transforms.flat_map(lay_out).collect::<Vec<_>>())?;
        let factors = Factors {
            book: self.book.layout,
            pds: given.pds.address(),
            groups: groups.address(),
            body: members(body.names),
            split: if body.rounded { body.step } else { 0.0 },
        };
        Ok((factors, groups))
    }

    pub(super) fn multiply(
        &self,
        stream: &mut Stream,
        body: Body,
        transforms: &[Transform],
    ) -> Result<Vec<Complex64>, Fault> {
        let given = self.given(stream, transforms.iter().map(|transform| transform.place))?;
        let (factors, groups) = self.factors(stream, body, &given, transforms.iter().enumerate())?;
        let products = stream.allocate::<[f64; 2]>(groups.len() * Group::LEN)?;
        let grid = [blocks(groups.len() * self.team), 1, 1];
        let plain = Products { factors, groups: groups.len(), team: self.team, products: products.address() };
        match &self.multi_state {
            Some(tables) => stream.launch(grid, MultiStateProducts { plain, multi_state: tables.layout }),
            None => stream.launch(grid, plain),
        }?;
        Ok(results(stream, &products)?.into_iter().map(|[re, im]| Complex64::new(re, im)).collect())
    }

    /// The `slopes` of the kernel `attribute`, whose `nodes` and `terms` are given. Each adjoint comes with its row
    /// of the PDs.
    pub(super) fn transform_slopes(
        &self,
        stream: &mut Stream,
        &Attribution { body, payoffs, weighing, .. }: &Attribution,
        given: &Given,
        nodes: &Buffer<Node>,
        terms: &Buffer<f64>,
        adjoints: &[(usize, &TransformAdjoint)],
    ) -> Result<Buffer<f64>, Fault> {
        let slopes = match &self.multi_state {
            Some(tables) => stream.zeros(nodes.len() * payoffs * tables.layout.atoms),
            None => stream.allocate(adjoints.len() * payoffs * body.names),
        }?;
        let transforms = adjoints.iter().map(|&(place, adjoint)| (place, &adjoint.transform));
        let (factors, _groups) = self.factors(stream, body, given, transforms)?;
        let (mut spectra, mut shares, mut by_cumulant, mut first_group) =
            (Vec::new(), Vec::new(), Vec::new(), 0);
        for &(place, adjoint) in adjoints {
            spectra.push(Spectrum { place, first_group, groups: adjoint.transform.groups.len() });
            first_group += adjoint.transform.groups.len();
            shares.extend(adjoint.shares.iter().map(|share| [share.re, share.im]));
            by_cumulant.extend_from_slice(&adjoint.by_cumulant);
        }
        let (spectra, shares, by_cumulant) =
            (stream.upload(&spectra)?, stream.upload(&shares)?, stream.upload(&by_cumulant)?);
        let plain = TransformSlopes {
            factors,
            spectra: spectra.address(),
            payoffs,
            shares: shares.address(),
            by_cumulant: by_cumulant.address(),
            slopes: slopes.address(),
        };
        let grid = |rows: usize| [blocks(factors.body), rows, payoffs.div_ceil(PAYOFFS)];
        match &self.multi_state {
            Some(tables) => stream.launch(
                grid(nodes.len()),
                MultiStateSlopes {
                    plain,
                    multi_state: tables.layout,
                    nodes: nodes.address(),
                    terms: terms.address(),
                    weighing,
                },
            ),
            None => stream.launch(grid(adjoints.len()), plain),
        }?;
        Ok(slopes)
    }
}
