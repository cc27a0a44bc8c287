//! Sums that carry their rounding errors along. Those of many equal terms would all go the same way.

/// Adds `term` to `sum`, and what that rounds away to `lost` (Knuth's two-sum).
#[inline]
pub fn add(sum: &mut f64, lost: &mut f64, term: f64) {
    let next = *sum + term;
    let taken = next - *sum;
    *lost += (*sum - (next - taken)) + (term - taken);
    *sum = next;
}

pub fn total(terms: impl Iterator<Item = f64>) -> f64 {
    let (mut sum, mut lost) = (0.0, 0.0);
    terms.for_each(|term| add(&mut sum, &mut lost, term));
    sum + lost
}

#[test]
fn equal_terms_and_cancelling_ones_keep_their_digits() {
    assert_eq!(total(std::iter::repeat_n(0.1, 1_000_000)), 100_000.0);
    assert_eq!(total([1.0, 1e100, 1.0, -1e100].into_iter()), 2.0);
}
