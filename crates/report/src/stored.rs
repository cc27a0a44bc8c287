//! What a server keeps: lists of books and jobs, and a book's rows.

use crate::figures::{fixed, printable};
use crate::rows::{inert, io_error};
use crate::tables::Table;
use crate::terminal::Terminal;
use lossfold_api::v1::{Book, DrcBook, Grant, Job, LabelColumn, LiveBook, LoadingColumn, StoredBook};
use std::io::{self, Write};
use std::time::{Duration, UNIX_EPOCH};

fn time(seconds: Option<i64>) -> String {
    /// The year 10000 has no form in RFC 3339.
    const END: u64 = 253_402_300_800;
    let seconds = seconds.and_then(|seconds| u64::try_from(seconds).ok()).filter(|&seconds| seconds < END);
    seconds.map_or_else(String::new, |seconds| {
        humantime::format_rfc3339_seconds(UNIX_EPOCH + Duration::from_secs(seconds)).to_string()
    })
}

fn write_list<const N: usize>(
    out: &mut impl Write,
    headings: [&str; N],
    rows: impl Iterator<Item = [String; N]>,
) -> io::Result<()> {
    // The headings are shown even for an empty list.
    let rows = [headings.map(str::to_owned)].into_iter().chain(rows);
    let rows = rows.map(|row| row.iter().map(|cell| printable(cell)).collect());
    Terminal::new(out, false).table(&Table::new("", &[], rows))
}

pub fn write_books(mut out: impl Write, books: &[StoredBook]) -> io::Result<()> {
    let row = |book: &StoredBook| {
        let (rows, bytes) = (fixed(book.row_count.into(), 0), fixed(book.size_bytes as f64, 0));
        [book.id.clone(), rows, bytes, time(book.create_time.map(|time| time.seconds))]
    };
    write_list(&mut out, ["Book", "Rows", "Bytes", "Stored"], books.iter().map(row))
}

pub fn write_live_books(mut out: impl Write, books: &[LiveBook]) -> io::Result<()> {
    let grant = |Grant { caller, read, what_if, apply, groups }: &Grant| {
        let rights =
            [("read", read), ("what-if", what_if), ("apply", apply)].into_iter().filter(|own| *own.1);
        let groups = groups.iter().map(|group| format!("{}={}", group.label, group.value));
        format!("{caller} ({})", Vec::from_iter(rights.map(|own| own.0.to_owned()).chain(groups)).join(", "))
    };
    let row = |book: &LiveBook| {
        let (rows, shared) =
            (book.row_count.map(|rows| fixed(rows.into(), 0)), Vec::from_iter(book.grants.iter().map(grant)));
        let changed = time(book.create_time.map(|time| time.seconds));
        [
            book.name.clone(),
            book.version.to_string(),
            rows.unwrap_or_default(),
            book.as_of.clone(),
            changed,
            shared.join("; "),
        ]
    };
    write_list(
        &mut out,
        ["Live book", "Version", "Rows", "As of", "Changed", "Shared with"],
        books.iter().map(row),
    )
}

pub fn write_jobs(mut out: impl Write, jobs: &[Job]) -> io::Result<()> {
    let row = |job: &Job| {
        let state = job.state().as_str_name().trim_start_matches("JOB_STATE_").to_lowercase();
        let [accepted, ended] = [job.create_time, job.end_time].map(|at| time(at.map(|at| at.seconds)));
        let book = job.annotations.get("book").or(job.annotations.get("model")).cloned().unwrap_or_default();
        [job.id.clone(), state, accepted, ended, book, job.request_id.clone()]
    };
    write_list(&mut out, ["Job", "State", "Accepted", "Ended", "Book", "Request id"], jobs.iter().map(row))
}

/// As CSV with the columns of a book's file.
pub fn write_book(out: impl Write, book: &Book) -> io::Result<()> {
    let Book {
        id,
        obligor,
        loss,
        exposure,
        lgd,
        pd,
        rating,
        rho,
        loadings,
        labels,
        lgd_sd,
        lgd_rho,
        state_losses,
        coupon,
        maturity,
        numbers: further,
    } = book;
    let numbers = [
        ("loss", loss),
        ("exposure", exposure),
        ("lgd", lgd),
        ("lgd_sd", lgd_sd),
        ("lgd_rho", lgd_rho),
        ("coupon", coupon),
        ("maturity", maturity),
        ("pd", pd),
        ("rho", rho),
    ];
    let states = state_losses.iter().map(|column| (format!("loss_{}", column.state), &column.loss));
    let states = states.chain(further.iter().map(|column| (column.name.clone(), &column.values)));
    write_columns(
        out,
        &[("id", id), ("obligor", obligor), ("rating", rating)],
        &numbers,
        labels,
        loadings,
        states,
    )
}

/// As CSV with the columns of a file of positions.
pub fn write_drc_book(out: impl Write, book: &DrcBook) -> io::Result<()> {
    let DrcBook {
        id,
        obligor,
        seniority,
        notional,
        market_value,
        jump_to_default,
        maturity,
        bucket,
        rating,
        credit_risk_weight,
        pd,
        cds_spread,
        cds_recovery,
        lgd,
        lgd_sd,
        lgd_rho,
        rho,
        loadings,
        instrument,
        labels,
        drc_class,
        tranche,
        securitisation_risk_weight,
        attachment,
        detachment,
        sts,
        fund_mandate,
        obligor_entity,
        pd_rating,
        fault: _,
    } = book;
    let texts = [
        ("id", id),
        ("obligor", obligor),
        ("seniority", seniority),
        ("bucket", bucket),
        ("rating", rating),
        ("instrument", instrument),
        ("drc_class", drc_class),
        ("tranche", tranche),
        ("sts", sts),
        ("fund_mandate", fund_mandate),
        ("obligor_entity", obligor_entity),
        ("pd_rating", pd_rating),
    ];
    let numbers = [
        ("notional", notional),
        ("market_value", market_value),
        ("jump_to_default", jump_to_default),
        ("maturity", maturity),
        ("credit_risk_weight", credit_risk_weight),
        ("securitisation_risk_weight", securitisation_risk_weight),
        ("attachment", attachment),
        ("detachment", detachment),
        ("pd", pd),
        ("cds_spread", cds_spread),
        ("cds_recovery", cds_recovery),
        ("lgd", lgd),
        ("lgd_sd", lgd_sd),
        ("lgd_rho", lgd_rho),
        ("rho", rho),
    ];
    write_columns(out, &texts, &numbers, labels, loadings, std::iter::empty())
}

type Named<'a, T> = &'a [(&'a str, &'a Vec<T>)];

/// NaN is an empty cell.
fn write_columns<'a>(
    out: impl Write,
    texts: Named<'a, String>,
    numbers: Named<'a, f64>,
    labels: &'a [LabelColumn],
    loadings: &'a [LoadingColumn],
    last: impl Iterator<Item = (String, &'a Vec<f64>)>,
) -> io::Result<()> {
    let mut texts = Vec::from_iter(texts.iter().map(|&(name, cells)| (name.to_owned(), cells)));
    texts.extend(labels.iter().map(|column| (column.name.clone(), &column.values)));
    texts.extend(loadings.iter().map(|column| (format!("factor_{}", column.name), &column.factor)));
    let mut numbers = Vec::from_iter(numbers.iter().map(|&(name, cells)| (name.to_owned(), cells)));
    numbers.extend(loadings.iter().map(|column| (format!("beta_{}", column.name), &column.beta)).chain(last));
    texts.retain(|column| !column.1.is_empty());
    numbers.retain(|column| !column.1.is_empty());

    let mut writer = csv::Writer::from_writer(out);
    let headings = texts.iter().map(|column| &column.0).chain(numbers.iter().map(|column| &column.0));
    writer.write_record(headings.map(|heading| inert(heading).into_owned())).map_err(io_error)?;
    for row in
        0..texts.iter().map(|own| own.1.len()).chain(numbers.iter().map(|own| own.1.len())).max().unwrap_or(0)
    {
        let texts = texts.iter().map(|column| inert(&column.1[row]).into_owned());
        let numbers = numbers
            .iter()
            .map(|column| if column.1[row].is_nan() { String::new() } else { column.1[row].to_string() });
        writer.write_record(texts.chain(numbers)).map_err(io_error)?;
    }
    writer.flush()
}
