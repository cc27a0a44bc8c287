//! The reader as the server offers it.

use lossfold_api::v1::read_tables_request::Part;
use lossfold_api::v1::{DrcTerms, ReadTablesRequest, ReadingOptions, Table, TableColumn, TableRows};
use lossfold_service::{Call, Config, Service};
use std::sync::LazyLock;
use tokio::runtime::{Builder, Runtime};
use tokio_stream::StreamExt;

static SERVER: LazyLock<(Runtime, Service)> = LazyLock::new(|| {
    let runtime = Builder::new_current_thread().enable_all().build().unwrap();
    let config = Config { memory_bytes: 64 << 20, ..Config::private(None) };
    let service = runtime.block_on(Service::open(&config)).unwrap();
    (runtime, service)
});

/// Lines of cells between commas. A column is one of numbers if its first cell is one.
fn columns(text: &str) -> TableRows {
    let mut lines = text.lines().map(|line| Vec::from_iter(line.split(',')));
    let (headings, rows) = (lines.next().unwrap_or_default(), Vec::from_iter(lines));
    let column = |(at, heading): (usize, &str)| {
        let (cells, heading) =
            (rows.iter().map(|row| row.get(at).copied().unwrap_or_default()), heading.to_owned());
        match cells.clone().next().is_some_and(|cell| cell.parse::<f64>().is_ok()) {
            true => TableColumn {
                heading,
                numbers: cells.map(|cell| cell.parse().unwrap_or(f64::NAN)).collect(),
                texts: Vec::new(),
            },
            false => TableColumn { heading, numbers: Vec::new(), texts: cells.map(str::to_owned).collect() },
        }
    };
    TableRows { columns: headings.into_iter().enumerate().map(column).collect() }
}

/// A form feed starts each message, and its first letter says which: options, a table with its kind, content or rows.
fn part(bytes: &[u8]) -> Option<Part> {
    let (kind, rest) = bytes.split_first()?;
    let text = String::from_utf8_lossy(rest);
    let mut fields = text.split('|').map(str::to_owned);
    let mut next = || fields.next().unwrap_or_default();
    Some(match kind {
        b'o' => Part::Options(ReadingOptions {
            column: next().split(';').map(str::to_owned).collect(),
            decimal: next(),
            date_order: next(),
            strict: !next().is_empty(),
            encoding: next(),
            sheet: vec![next()],
            currency: next(),
            keep_bad_rows: !next().is_empty(),
            lgd: next().parse().ok(),
            recovery: next().parse().ok(),
        }),
        b't' => Part::Table(Table {
            uses: ["capital", "optimise", "tranche", "credit-risk-plus"].map(str::to_owned).into(),
            kind: next().parse().unwrap_or(1),
            as_of: next(),
            terms: Some(DrcTerms { approach: next(), rules: next(), ..DrcTerms::default() }),
            labels: next().split(';').filter(|label| !label.is_empty()).map(str::to_owned).collect(),
            name: next(),
        }),
        b'r' => Part::Rows(columns(&text)),
        _ => Part::Content(rest.to_vec()),
    })
}

/// Whether the call was answered. A refusal must be one of the input or of its size, and never a fault of ours.
pub fn check_call(bytes: &[u8]) -> bool {
    let requests = bytes.split(|&byte| byte == 0x0c).map(|bytes| Ok(ReadTablesRequest { part: part(bytes) }));
    let (runtime, service) = &*SERVER;
    let outcome = runtime.block_on(async {
        service
            .tables
            .read(&Call::default(), tokio_stream::iter(requests))
            .await?
            .collect::<Result<Vec<_>, _>>()
            .await
    });
    let code = outcome.as_ref().err().map(|status| format!("{:?}", status.code()));
    assert!(
        code.is_none_or(|code| ["InvalidArgument", "ResourceExhausted"].contains(&&*code)),
        "{outcome:?}"
    );
    outcome.is_ok()
}

#[test]
fn the_seeds_are_answered() {
    assert!(check_call(include_bytes!("../seeds/extract.txt")));
    assert!(check_call(include_bytes!("../seeds/pools.txt")));
    assert!(check_call(include_bytes!("../seeds/call.txt")) && !check_call(b"rloss,pd"));
}
