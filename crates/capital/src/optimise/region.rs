//! The sizes that are allowed: each within its bounds, and all within one budget.

use lossfold_numerics::bracket;

#[derive(Clone)]
pub struct Region {
    pub bounds: Vec<(f64, f64)>,
    pub costs: Vec<f64>,
    /// It may be infinite.
    pub budget: f64,
}

impl Region {
    pub fn cost(&self, sizes: &[f64]) -> f64 {
        self.costs.iter().zip(sizes).map(|(cost, size)| cost * size).sum::<f64>() + 0.0
    }

    pub fn least_cost(&self) -> f64 {
        self.costs
            .iter()
            .zip(&self.bounds)
            .map(|(cost, (low, high))| f64::min(cost * low, cost * high))
            .sum::<f64>()
            + 0.0
    }

    /// `choose` gives the best sizes within the bounds if each unit of cost is charged at some price. This finds the
    /// least price that keeps the budget, and the sizes there.
    pub fn priced(&self, choose: impl Fn(f64) -> Vec<f64>) -> (f64, Vec<f64>) {
        let (room, free) = (|price: f64| self.budget - self.cost(&choose(price)), choose(0.0));
        if self.cost(&free) <= self.budget {
            return (0.0, free);
        }
        let mut high = 1.0;
        while room(high) < 0.0 && high < 1e200 {
            high *= 16.0;
        }
        while room(high / 16.0) >= 0.0 && high > 1e-200 {
            high /= 16.0;
        }
        let (low, high) = bracket::narrow(room, (high / 16.0, high), 1e-9 * high);
        // A size may jump at that price, and then takes what is left of the budget.
        let (over, mut under) = (choose(low), choose(high));
        let share = (self.budget - self.cost(&under)) / (self.cost(&over) - self.cost(&under));
        let share = if share.is_finite() { share.clamp(0.0, 1.0) } else { 0.0 };
        under.iter_mut().zip(over).for_each(|(size, over)| *size += share * (over - *size));
        (high, under)
    }

    /// The least of slopes·x + ½·Σ curvature·(x − centre)².
    pub fn nearest(&self, centre: &[f64], slopes: &[f64], curvatures: &[f64]) -> Vec<f64> {
        let size = |at: usize, price: f64| {
            (centre[at] - (slopes[at] + price * self.costs[at]) / curvatures[at])
                .clamp(self.bounds[at].0, self.bounds[at].1)
        };
        self.priced(|price| (0..centre.len()).map(|at| size(at, price)).collect()).1
    }

    /// A bound from below on a sum of concave functions, one of each size. `ends` has each one's values at its two bounds.
    pub fn least(&self, ends: &[[f64; 2]]) -> f64 {
        let best = |at: usize, price: f64| {
            let (low, high) = self.bounds[at];
            let [at_low, at_high] =
                [ends[at][0] + price * self.costs[at] * low, ends[at][1] + price * self.costs[at] * high];
            if at_low <= at_high { (low, at_low) } else { (high, at_high) }
        };
        let price = self.priced(|price| (0..ends.len()).map(|at| best(at, price).0).collect()).0;
        (0..ends.len()).map(|at| best(at, price).1).sum::<f64>()
            - if price > 0.0 { price * self.budget } else { 0.0 }
    }
}
