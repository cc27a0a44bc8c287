//! A random LGD that hardly varies, whose beta law has shapes beyond what its functions can take.

use crate::books::plain;
use crate::{at, close};
use lossfold_credit::book::Book;
use lossfold_credit::compute;
use lossfold_credit::query::{MethodChoice, Query};
use lossfold_run::Unwatched;

#[test]
fn an_lgd_that_hardly_varies_gives_the_figures_of_a_fixed_one() {
    let laws =
        [(1e-9, 3e-17), (1e-9, 1e-25), (1e-3, 1e-12), (0.5, 1e-10), (0.5, 1e-200), (1.0 - 1e-9, 3e-17)];
    for (seed, (mean, deviation)) in (0..).zip(laws) {
        let mut fixed = plain(seed, 6, 1, (50, 0.2));
        fixed.book.lgd.fill(mean);
        let random = fixed.clone().random_lgd(deviation, 0.3, 4);
        let want = fixed.run(&at(&[0.99], 1e-6));
        let shortfall = want.measures[0].expected_shortfall;
        for name in ["auto", "monte-carlo", "two-level", "importance"] {
            let method = MethodChoice::named(name).unwrap();
            let contributions = method != MethodChoice::Auto;
            let query = Query { method, contributions, ..at(&[0.99], 0.05) };
            // A grid must span the exposures, which are a billion times these losses.
            if method == MethodChoice::Auto && mean == 1e-9 {
                let book = Book::new(random.book.clone(), &random.model).unwrap();
                let refusal = compute(&book, &query, &Unwatched).unwrap_err().to_string();
                assert!(refusal.contains("choose the method importance"), "{refusal}");
                continue;
            }
            let got = random.run(&query);
            let (got, case) = (&got.measures[0], (name, mean, deviation));
            let allowed = 1.5 * got.expected_shortfall_error.unwrap() + 1e-5 * shortfall;
            close(got.expected_shortfall, shortfall, allowed, case);
            if contributions {
                let shares = got.contributions.iter().map(|share| share.expected_shortfall).sum();
                close(shares, shortfall, allowed, case);
            }
        }
    }
}
