//! What the fuzz targets check, and how they make files of the fuzzer's bytes.

mod model;
mod tables;

pub use model::check_model;
pub use tables::check_call;

use lossfold_api::v1::DrcTerms;
use lossfold_files::{Calendar, Input, Labels, Meter, Options, Reader};
use std::io::{Cursor, Write};
use std::sync::atomic::AtomicI64;
use std::sync::atomic::Ordering::Relaxed;

/// Reads the bytes as every kind of file, and says how many kinds took them. Whatever is taken must be
/// whole and finite, and a refusal must be short.
pub fn check(bytes: Vec<u8>) -> usize {
    let input = Input::new("file", bytes);
    let reader = || {
        let mut reader =
            lossfold_service::reader(Options { encoding: "cp1252".parse().ok(), ..Options::default() });
        reader.set_calendar(Calendar { as_of: "2026-12-23".parse().ok(), order: None });
        // A few bytes can unpack to the limit of a file, which would only make the fuzzer slow.
        let left = AtomicI64::new(64 << 20);
        reader.with_meter(Meter::new(move |more| left.fetch_sub(more.min(1 << 40) as i64, Relaxed) > 0))
    };
    let trades = reader().trades(&input, &["desk"]).map(|trades| {
        let mut book = trades.positions.unwrap_or_default();
        // A trade that names its obligor may leave its PD to that one, and the empty cell is then NaN.
        book.pd.retain(|pd| !pd.is_nan() || book.obligor.is_empty());
        [book.loss, book.exposure, book.pd].concat()
    });
    let book = reader().book(&input, Labels::Stored(None)).map(|book| {
        let rows = book.row_count();
        assert_eq!(book.pd.len().max(book.rating.len()), rows);
        let mut columns = vec![book.loss, book.exposure, book.lgd, book.pd, book.rho];
        columns.extend([book.lgd_sd, book.lgd_rho, book.coupon]);
        columns.extend(book.state_losses.into_iter().map(|column| column.loss));
        columns.extend(book.loadings.into_iter().map(|column| column.beta));
        assert!(
            columns
                .iter()
                .map(Vec::len)
                .chain([book.id.len(), book.obligor.len()])
                .all(|len| len == 0 || len == rows)
        );
        columns.concat()
    });
    let matrix = reader().factors(&input).map(|matrix| {
        assert_eq!(matrix.values.len(), matrix.names.len().pow(2));
        matrix.values
    });
    let ratings = reader().ratings(&input).map(|ratings| ratings.iter().map(|rating| rating.pd).collect());
    let counts = reader().counts(&input, &[]).map(|columns| {
        assert!(
            columns.len() > 1 && columns.iter().all(|column| column.values.len() == columns[0].values.len())
        );
        columns.into_iter().flat_map(|column| column.values).map(f64::from).collect()
    });
    // Nearly any table passes for one of these two, so they are checked but not counted.
    if let Ok(matrix) = reader().transitions(&input) {
        assert_eq!(matrix.values.len(), matrix.ratings.len() * matrix.states.len());
        assert!(matrix.values.iter().all(|value| value.is_finite()));
    }
    if let Ok(curves) = reader().curves(&input) {
        assert_eq!(curves.rates.len(), curves.ratings.len() * curves.years.len());
        assert!(curves.rates.iter().chain(&curves.years).all(|value| value.is_finite()));
    }
    let terms = DrcTerms { approach: "both".to_owned(), ..DrcTerms::default() };
    let drc = reader().drc_book(&input, &[], &terms).map(|book| {
        let (rows, betas) = (book.seniority.len(), book.loadings.into_iter().map(|column| column.beta));
        let columns =
            [book.notional, book.market_value, book.jump_to_default, book.maturity, book.pd, book.lgd];
        let columns = Vec::from_iter(columns.into_iter().chain(betas));
        let lengths =
            columns.iter().map(Vec::len).chain([book.id.len(), book.obligor.len(), book.instrument.len()]);
        assert!(lengths.into_iter().all(|len| len == 0 || len == rows));
        // NaN is an empty cell here.
        columns.concat().into_iter().filter(|number| !number.is_nan()).collect()
    });
    check_joins(&input, &terms, reader);
    let history = reader().history(&input);
    let limits = reader().limits(&input).map(|limits| limits.iter().map(|own| own.limit).collect());
    let rates = reader().exchange_rates(&input).map(|rates| rates.iter().map(|own| own.rate).collect());
    let drc_trades = reader().drc_trades(&input, &[], &terms).map(|trades| {
        trades.positions.unwrap_or_default().notional.into_iter().filter(|number| !number.is_nan()).collect()
    });
    let outcomes = [drc, history, limits, rates, drc_trades, book, trades, matrix, ratings, counts];
    for outcome in &outcomes {
        match outcome {
            Ok(numbers) => assert!(numbers.iter().all(|number| number.is_finite())),
            Err(error) => {
                assert!((1..=21).contains(&error.faults.len()) && error.to_string().len() < 100_000)
            }
        }
    }
    outcomes.iter().flatten().count()
}

/// The bytes are the positions and also each table that is joined to them, so that their names match.
fn check_joins(input: &Input, terms: &DrcTerms, reader: impl Fn() -> Reader) {
    let mut joined = reader();
    let taken = [joined.mapping(input), joined.issuers(input), joined.constituents(input)];
    if taken.iter().any(Result::is_ok)
        && let Ok(book) = joined.drc_book(input, &[], terms)
    {
        let columns = [book.notional, book.market_value, book.jump_to_default, book.pd];
        assert!(columns.iter().all(|column| column.is_empty() || column.len() == book.seniority.len()));
    }
    if let Ok(columns) = reader().factor_issuers(input) {
        assert!(columns.iter().all(|column| column.values.len() == columns[0].values.len()));
    }
    if let Ok(history) = reader().market_history(input) {
        assert!(history.columns.iter().all(|column| column.values.len() == history.dates.len()));
    }
}

/// A workbook whose one sheet has these rows. Bytes changed in a packed one would only fail its checksum.
pub fn workbook(rows: &[u8]) -> Vec<u8> {
    const KINDS: &str = "http://schemas.openxmlformats.org/officeDocument/2006/relationships";
    let link = |kind, target| {
        format!(
            r#"<Relationships><Relationship Id="a" Type="{KINDS}/{kind}" Target="{target}"/></Relationships>"#
        )
    };
    let sheets =
        format!(r#"<workbook xmlns:r="{KINDS}"><sheets><sheet name="S" r:id="a"/></sheets></workbook>"#);
    let styles = r#"<styleSheet><cellXfs><xf numFmtId="0"/><xf numFmtId="9"/><xf numFmtId="14"/></cellXfs></styleSheet>"#;
    let strings = ["id", "loss", "pd", "Total", "1,234", "PD (%)", "rating", "seniority", "JTD", "maturity"]
        .map(|text| format!("<si><t>{text}</t></si>"));
    let parts = [
        ("_rels/.rels", link("officeDocument", "xl/workbook.xml").into_bytes()),
        ("xl/_rels/workbook.xml.rels", link("worksheet", "worksheets/a.xml").into_bytes()),
        ("xl/workbook.xml", sheets.into_bytes()),
        ("xl/styles.xml", styles.into()),
        ("xl/sharedStrings.xml", format!("<sst>{}</sst>", strings.concat()).into_bytes()),
        ("xl/worksheets/a.xml", [b"<worksheet><sheetData>", rows, b"</sheetData></worksheet>"].concat()),
    ];
    let mut archive = zip::ZipWriter::new(Cursor::new(Vec::new()));
    let stored = zip::write::SimpleFileOptions::default().compression_method(zip::CompressionMethod::Stored);
    for (name, content) in parts {
        archive.start_file(name, stored).unwrap();
        archive.write_all(&content).unwrap();
    }
    archive.finish().unwrap().into_inner()
}

#[test]
fn the_seeds_reach_the_end_of_the_readers() {
    assert_eq!(check(workbook(include_bytes!("../seeds/rows.xml"))), 3);
    assert_eq!(check(include_bytes!("../../crates/files/tests/samples/factors/pandas.parquet").into()), 1);
    assert_eq!(check(include_bytes!("../../crates/files/tests/samples/drc/dates.parquet").into()), 2);
    assert_eq!(check(b"date,charge\n18/12/2026,1.5\n".into()), 1);
    assert_eq!(check(b"rating,loss,pd\nA,1,2%\n".into()), 3);
    assert_eq!(check(b"obligor,loss,pd\nA,1,\n".into()), 1);
    assert_eq!(check(b"day,fraud,outage\nMon,1,2\nTue,0,3\nTotal,1,5\n".into()), 1);
}
