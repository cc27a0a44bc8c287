//! Compound sums on a lattice without the generating function: Panjer's recursion, and Lin's
//! factorisation and elimination ("Performing Bayesian Risk Aggregation", section 4.3).

use super::{Ask, Count};
use lossfold_numerics::cells::Cells;
use lossfold_numerics::fft::Fft;
use lossfold_run::checkpoint;

/// The a and b with P(N = n) = (a + b/n)·P(N = n − 1), if the recursion on them is stable.
pub fn panjer_class(count: &Count) -> Option<(f64, f64)> {
    match *count {
        Count::Poisson(mean) => Some((0.0, mean)),
        // Above a half the generating function has zeros in the unit disc, and rounding errors grow.
        Count::Binomial { trials, probability } if probability <= 0.5 => {
            let odds = probability / (1.0 - probability);
            Some((-odds, (trials + 1.0) * odds))
        }
        Count::NegativeBinomial { shape, odds } => {
            Some((odds / (1.0 + odds), (shape - 1.0) * odds / (1.0 + odds)))
        }
        _ => None,
    }
}

/// The law of the sum up to the point `last`. No size is negative.
pub fn panjer(count: &Count, (a, b): (f64, f64), sizes: &Cells, last: i64) -> Cells {
    /// The values are held apart from a common factor, and scaled down when one passes this.
    const LARGE: f64 = 1e150;
    let mut size = vec![0.0; sizes.start.max(0) as usize];
    size.extend(&sizes.values[(-sizes.start).max(0) as usize..]);
    let weighted: Vec<f64> = size.iter().enumerate().map(|(j, mass)| j as f64 * mass).collect();
    let (mut ln_factor, mut values) = (count.cumulant(size[0].ln()), vec![1.0]);
    for k in 1..=last.max(0) as usize {
        checkpoint();
        let earlier = values.iter().rev().zip(size[1..].iter().zip(&weighted[1..]));
        let (plain, biased) = earlier.fold((0.0, 0.0), |sum, (g, (f, jf))| (sum.0 + g * f, sum.1 + g * jf));
        values.push((a * plain + b * biased / k as f64) / (1.0 - a * size[0]));
        if values[k] > LARGE {
            values
                .iter_mut()
                .for_each(|value| *value = if value.abs() < 1e-100 { 0.0 } else { *value / LARGE });
            ln_factor += LARGE.ln();
        }
    }
    let root = (0.5 * ln_factor).exp();
    Cells { start: 0, values: values.iter().map(|value| value * root * root).collect() }
}

/// The law of the sum up to the point `last`, and on beyond it if a size can be negative.
///
/// The sum of the fewest terms comes by doubling. Each further term is convolved in and eliminated, and
/// each sum is mixed in with the probability of its count.
pub fn eliminate(count: &Count, sizes: &Cells, last: i64) -> Cells {
    let mut fft = Fft::default();
    let mut convolve = |a: &Cells, b: &Cells| {
        checkpoint();
        let Cells { start, mut values } = fft.convolve(a.view(), b.view()).0;
        if sizes.start >= 0 {
            values.truncate((last + 1 - start).max(1) as usize);
        }
        values.truncate(values.iter().rposition(|&mass| mass > 0.0).unwrap_or(0) + 1);
        let empty = values.iter().position(|&mass| mass > 0.0).unwrap_or(0);
        Cells { start: start + empty as i64, values: values.split_off(empty) }
    };
    let law = count.law();
    let (fewest, most) = law.span(1e-18);
    let (fewest, most) = (fewest.floor() as u64, most.ceil() as u64);
    let mut sum = Cells { start: 0, values: vec![1.0] };
    for bit in (0..u64::BITS - fewest.leading_zeros()).rev() {
        sum = convolve(&sum, &sum);
        if fewest >> bit & 1 == 1 {
            sum = convolve(&sum, sizes);
        }
    }
    let edges: Vec<f64> = (fewest..=most + 1).map(|n| n as f64 - 0.5).collect();
    let mut mixed = Cells { start: sum.start, values: Vec::new() };
    for [weight, ..] in law.parts(&edges, Ask::MASS) {
        if sum.start < mixed.start {
            mixed.values.splice(0..0, std::iter::repeat_n(0.0, (mixed.start - sum.start) as usize));
            mixed.start = sum.start;
        }
        let offset = (sum.start - mixed.start) as usize;
        mixed.values.resize(mixed.values.len().max(offset + sum.values.len()), 0.0);
        mixed.values[offset..].iter_mut().zip(&sum.values).for_each(|(mixed, mass)| *mixed += weight * mass);
        if sizes.start >= 0 && sum.start > last {
            break;
        }
        sum = convolve(&sum, sizes);
    }
    mixed
}
