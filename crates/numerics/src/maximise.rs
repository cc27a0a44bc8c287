//! The maximum of a function of one variable with a single peak: steps that double until they
//! bracket it, and then Brent's method.

const GOLDEN: f64 = 0.3819660112501051;
/// Golden sections alone would narrow the bracket by 1e-20 in this many rounds.
const ROUNDS: usize = 100;

#[derive(Clone, Copy, Debug)]
pub struct Peak {
    pub place: f64,
    pub height: f64,
}

/// The peak within `low..=high`, to within `tolerance`. It may lie at either end. The curvature of `f` changes
/// little over the length `smooth`, which is 0 if nothing is known.
pub fn maximise(
    f: &mut dyn FnMut(f64) -> f64,
    (low, high): (f64, f64),
    start: f64,
    mut step: f64,
    tolerance: f64,
    smooth: f64,
) -> Peak {
    let mut at = |place: f64| {
        let place = place.clamp(low, high);
        Peak { place, height: f(place) }
    };
    let mut behind = at(start);
    if behind.place + step > high && behind.place - low > high - behind.place {
        step = -step;
    }
    let mut best = at(behind.place + step);
    if best.height <= behind.height {
        (best, behind, step) = (behind, best, -step);
    }
    loop {
        if best.place == if step > 0.0 { high } else { low } {
            let inside = at(best.place - tolerance.copysign(step));
            let beaten = inside.height > best.height && (behind.place - best.place).abs() > tolerance;
            return if beaten { narrow(&mut at, inside, [best, behind], tolerance, smooth) } else { best };
        }
        let ahead = at(best.place + step);
        if ahead.height > best.height {
            (behind, best, step) = (best, ahead, 2.0 * step);
        } else {
            return narrow(&mut at, best, [ahead, behind], tolerance, smooth);
        }
    }
}

fn narrow(
    at: &mut dyn FnMut(f64) -> Peak,
    mut best: Peak,
    [a, b]: [Peak; 2],
    tolerance: f64,
    smooth: f64,
) -> Peak {
    let (mut low, mut high) = (a.place.min(b.place), a.place.max(b.place));
    let (mut second, mut third) = if a.height > b.height { (a, b) } else { (b, a) };
    let (mut last, mut before_last) = (high - low, high - low);
    for _ in 0..ROUNDS {
        let wider = if high - best.place > best.place - low { high } else { low } - best.place;
        if wider.abs() <= 2.0 * tolerance {
            break;
        }
        let (near, far) = (second.place - best.place, third.place - best.place);
        let (p, q) = (near * (best.height - third.height), far * (best.height - second.height));
        let vertex = 0.5 * (near * p - far * q) / (p - q);
        let trusted = vertex.abs() < 0.5 * before_last && (low..high).contains(&(best.place + vertex));
        // The vertex misses the peak by about near·far/smooth.
        if trusted && (near * far).abs() < tolerance * smooth {
            let last = at(best.place + vertex);
            return if last.height > best.height { last } else { best };
        }
        let step = if trusted { vertex } else { GOLDEN * wider };
        (before_last, last) = (if trusted { last } else { wider.abs() }, step.abs());
        let tried = at(best.place + if step.abs() < tolerance { tolerance.copysign(wider) } else { step });
        let loser = if tried.height > best.height { std::mem::replace(&mut best, tried) } else { tried };
        if loser.place < best.place {
            low = loser.place;
        } else {
            high = loser.place;
        }
        if loser.height >= second.height {
            (third, second) = (second, loser);
        } else if loser.height >= third.height {
            third = loser;
        }
    }
    best
}
