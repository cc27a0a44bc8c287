//! What is refused, and in which words.

use crate::{attempt, by, given, toml};
use lossfold_aggregate::language::Document;
use lossfold_aggregate::query::{Method, Query};
use lossfold_aggregate::{Error, Inputs, Model, compute};

#[track_caller]
fn refuses(text: &str, query: &Query, words: &[&str]) {
    let Err(Error::Invalid(faults)) = attempt(text, &Inputs::default(), query) else {
        panic!("{text} was not refused")
    };
    let said = faults.to_string();
    words.iter().for_each(|word| {
        assert!(said.contains(word) && !said.contains("NaN"), "{word:?} is not in {said:?}")
    });
}

#[test]
fn a_fault_in_the_text_has_its_line_and_column() {
    let cases: [(&str, &[&str]); 8] = [
        (
            "[nodes]\na = \"1\"\nb = \"min(a, 2 3)\"",
            &["line 3, column 15", "\"b\"", "expected \",\" or \")\"", "\"3\""],
        ),
        ("[nodes]\na = '''\n1 +\n  $'''", &["line 4, column 3", "\"$\""]),
        ("[nodes]\na = poisson(mean = 1)", &["line 2", "in quotes"]),
        ("[nodes]\n\"2 a\" = \"1\"", &["line 2", "no digit first"]),
        ("[nodes]\na = [1]", &["line 2", "array"]),
        ("[node]\na = \"1\"", &["no section \"node\""]),
        ("[data.past]\nfiles = \"x\"", &["line 2", "no setting \"files\""]),
        ("", &["no nodes"]),
    ];
    cases.iter().for_each(|(text, words)| refuses(text, &Query::default(), words));
}

#[test]
fn a_fault_in_a_model_names_its_node_and_the_remedy() {
    let cases: [(&str, &[&str]); 22] = [
        (
            "a = b + 1; b = c; c = normal(mean = a, sd = 1)",
            &["cycle", "\"a\" needs \"b\" needs \"c\", which needs \"a\""],
        ),
        (
            "count = poisson(mean = 1); t = compound(cuont, 1)",
            &["line 3, column 15", "no node \"cuont\"", "did you mean count"],
        ),
        ("a = poison(mean = 1)", &["no function", "did you mean poisson"]),
        ("a = normal(0, 1)", &["normal(mean = ..., sd = ...) or normal(mean = ..., variance = ...)"]),
        ("a = gamma(shape = -2, scale = 1)", &["column 20", "\"a\"", "shape is -2", "above 0"]),
        ("a = negative_binomial(mean = 5, variance = 4)", &["variance is 4", "above the mean"]),
        ("a = choice(x = 0.5, y = 0.4)", &["add up to 0.9"]),
        ("a = choice(x = 0.5, x = 0.5)", &["\"x\" is given twice"]),
        ("a = choice(x = 0.5, y = 0.5); b = match(a, x = 1)", &["no branch for the state \"y\""]),
        ("a = choice(x = 1); b = a + 1", &["has states"]),
        ("a = compound(exponential(mean = 1), 1)", &["whole number"]),
        ("a = compound(poisson(mean = 1), -pareto(shape = 2, minimum = 1))", &["tail below zero"]),
        (
            "a = compound(poisson(mean = 1e8), exponential(mean = 1))",
            &["\"a\"", "above the limit of 10000000"],
        ),
        ("a = 1 / (2 - 2)", &["divides by zero"]),
        ("a = 1 / poisson(mean = 2)", &["\"a\"", "divisor is 0", "1.4e-1"]),
        (
            "r = normal(mean = 2, sd = 1); n = poisson(mean = r)",
            &["node \"n\"", "mean is -", "2.3e-2", "truncate"],
        ),
        ("a = truncate(normal(mean = 0, sd = 1), min = 50)", &["\"a\"", "keeps nothing"]),
        ("a = data(past)", &["no data \"past\""]),
        ("a = 1e30", &["limit"]),
        ("a = counts(copula = clayton, theta = -1, x = 1, y = 2)", &["theta"]),
        ("a = counts(copula = frank, theta = 1, x = 1, y = 2); b = a.z", &["no count \"z\"", "x, y"]),
        (
            "u = uniform(min = 0, max = 1); a = compound(poisson(mean = 1), u * (u + u * beta(alpha = 1, beta = 2)) * gamma(shape = 2, scale = 1) * exponential(mean = 1) * weibull(shape = 1, scale = 1))",
            &["more than 3 draws"],
        ),
    ];
    cases.iter().for_each(|(nodes, words)| refuses(&toml(nodes), &Query::default(), words));
    refuses(
        &toml("a = compound(table(0 = 0.5, 2 = 0.5), exponential(mean = 1))"),
        &by(Method::Panjer),
        &["Panjer", "fft"],
    );
    refuses(
        &toml("a = compound(poisson(mean = 2), normal(mean = 1, sd = 1))"),
        &by(Method::Panjer),
        &["Panjer", "negative"],
    );
}

#[test]
fn an_impossible_observation_is_named() {
    let model = toml(
        "g = choice(a = 0.5, b = 0.5, c = 0); n = poisson(mean = 50); t = compound(n, exponential(mean = match(g, a = 1, b = 1.5, c = 9)));
        x = normal(mean = 0, sd = 1); y = x + normal(mean = 0, sd = 1); gap = y - x; two = 2; even = compound(n, 2)",
    );
    let impossible: [&[&str]; 11] = [
        &["t=-5"],
        &["t=400"],
        &["t>400"],
        &["g=c"],
        &["n=2.5"],
        &["n=0", "t>0"],
        &["n>3", "n<4"],
        &["t=9..1"],
        &["x=1", "y=3", "gap=1"],
        &["two=3"],
        &["even=101"],
    ];
    for observations in impossible {
        refuses(
            &model,
            &Query { nodes: vec!["two".to_owned()], ..given(observations) },
            &[observations[observations.len() - 1], "cannot happen"],
        );
    }
    for (observation, words) in [
        ("t", "NODE=VALUE"),
        ("tt=1", "no node"),
        ("g=d", "a, b, c"),
        ("g>1", "has states"),
        ("t=nan", "not a number"),
    ] {
        refuses(&model, &given(&[observation]), &[words]);
    }
}

#[test]
fn what_is_too_large_is_refused_by_its_limit() {
    refuses(
        &toml(&format!("a = {}1{}", "(".repeat(5000), ")".repeat(5000))),
        &Query::default(),
        &["nesting", "32"],
    );
    refuses(
        &toml(&String::from_iter((0..1001).map(|n| format!("a{n} = 1;")))),
        &Query::default(),
        &["1001 nodes", "1000"],
    );
    let chain = String::from_iter((1..300).map(|n| format!("a{n} = min(a{}, {n});", n - 1)));
    let chain = format!("a0 = exponential(mean = 1); {chain} t = compound(poisson(mean = 1), a299)");
    refuses(&toml(&chain), &Query::default(), &["\"t\"", "limit of 100"]);
    // Every pair of twelve causes has an observed child, so one cluster would hold them all.
    let causes = String::from_iter((0..12).map(|n| format!("x{n} = gamma(shape = 2, scale = 1);")));
    let pairs: Vec<_> = (0..12).flat_map(|a| (0..a).map(move |b| (a, b))).collect();
    let dense = toml(
        &(causes
            + &String::from_iter(
                pairs.iter().map(|(a, b)| format!("n{a}_{b} = poisson(mean = x{a} * x{b});")),
            )),
    );
    let observations = pairs.iter().map(|(a, b)| format!("n{a}_{b}=4")).collect();
    let query =
        Query { observations, nodes: vec!["x0".to_owned()], tolerance: Some(1e-2), ..Query::default() };
    refuses(&dense, &query, &["\"x0\" is too large", "ddbp"]);
    let loopy = attempt(&dense, &Inputs::default(), &Query { method: Method::Ddbp, ..query }).unwrap();
    assert!(loopy.converged && (loopy.nodes[0].mean.unwrap().value - 2.0).abs() < 0.05);
}

#[test]
fn a_monitor_can_cancel_and_withhold_memory() {
    struct Refusing(bool);
    impl lossfold_run::Monitor for Refusing {
        fn cancelled(&self) -> bool {
            self.0
        }

        fn grants(&self, bytes: u64) -> bool {
            bytes == 0
        }
    }
    let text = toml("t = compound(poisson(mean = 5), exponential(mean = 1))");
    let model = Model::new(&Document::parse(&text).unwrap(), &Inputs::default()).unwrap();
    assert!(matches!(compute(&model, &Query::default(), &Refusing(true)), Err(Error::Cancelled)));
    assert!(matches!(compute(&model, &Query::default(), &Refusing(false)), Err(Error::Memory(_))));
}
