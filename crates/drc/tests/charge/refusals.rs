use crate::{Ask, positions, rules};
use lossfold_drc::Approach;
use lossfold_run::Error;

const HEADINGS: &str =
    "id obligor seniority notional value maturity bucket rating pd lgd_sd lgd_rho beta_a instrument";
const GOOD: &str = "A senior 100 98 2 corporates BBB 0.0001 0.1 0.3 0.4 bond";

#[test]
fn each_fault_names_its_row_column_and_value() {
    let cases = [
        ("seniority", "mezz", "seniority", "\"mezz\" is not a seniority"),
        ("seniority", "tranche", "seniority", "\"tranche\" is a securitisation"),
        ("bucket", "retail", "bucket", "\"retail\" is not a bucket"),
        ("bucket", "Securitization", "bucket", "is a securitisation"),
        ("bucket", "sovereigns", "bucket", "sovereigns differs from corporates in row 1"),
        ("bucket", "_", "bucket", "empty"),
        ("instrument", "credit;RMBS", "instrument", "\"RMBS\" is a securitisation"),
        ("rating", "AAA(sf)", "rating", "is a securitisation"),
        ("rating", "BBX", "rating", "\"BBX\" is not a rating"),
        ("rating", "CQS1", "rating", "both AAA and AA"),
        ("instrument", "Auto-ABS", "instrument", "is a securitisation"),
        // Both would be raised to the same floor.
        ("pd", "0.0002", "pd", "PD 0.0002 differs from the PD 0.0001 in row 1"),
        ("pd", "2", "pd", "2 is not a number from 0 to 1"),
        ("pd", "_", "pd", "missing"),
        ("value", "-98", "market_value", "differ in sign"),
        ("value", "_", "market_value", "missing"),
        ("notional", "_", "notional", "missing"),
        ("notional", "inf", "notional", "inf is not a number"),
        ("maturity", "-0.1", "maturity", "matured"),
        ("maturity", "46500", "maturity", "46500 is not a number"),
        ("maturity", "_", "maturity", "only equity"),
        ("lgd_sd", "0.45", "lgd_sd", "no beta law"),
        ("lgd_rho", "0.2", "lgd_rho", "0.2 differs from 0.3"),
        ("beta_a", "0.5", "loadings[0].beta", "0.5 differs from 0.4"),
    ];
    for (heading, value, field, words) in cases {
        let cells = HEADINGS
            .split(' ')
            .skip(1)
            .zip(GOOD.split(' '))
            .map(|(name, good)| if name == heading { value } else { good });
        let table = format!("{HEADINGS}\nP1 {GOOD}\nP2 {}", Vec::from_iter(cells).join(" "));
        let Err(Error::Invalid(faults)) = Ask::new(Approach::Both, rules("basel")).try_of(positions(&table))
        else {
            panic!("{heading} {value} is taken")
        };
        let fault = &faults.listed[0];
        assert_eq!((&fault.field, faults.listed.len()), (&format!("book.{field}[1]"), 1), "{faults}");
        assert!(
            fault.description.starts_with("row 2 (id \"P2\")") && fault.description.contains(words),
            "{faults}"
        );
    }
}

#[test]
fn a_book_that_is_not_whole_is_refused() {
    let refusal = |approach, given| Ask::new(approach, rules("basel")).try_of(given).unwrap_err().to_string();
    let mut short = positions("seniority jump pd\nsenior 1 0.1\nsenior 1 0.1");
    assert!(refusal(Approach::Standardised, short.clone()).contains("needs a bucket column"));
    short.pd.pop();
    assert!(refusal(Approach::Internal, short).contains("pd has 1 entries"));
    assert!(refusal(Approach::Internal, positions("jump pd\n1 0.1")).contains("no seniority"));
    assert!(refusal(Approach::Internal, positions("seniority jump\nsenior 1")).contains("needs PDs"));
    assert!(refusal(Approach::Internal, positions("seniority")).contains("empty"));
    let named = positions("seniority jump pd instrument\nsenior 1 0.1 non-securitisation");
    assert_eq!(Ask::new(Approach::Internal, rules("basel")).try_of(named).unwrap().amount, 1.0);
}
