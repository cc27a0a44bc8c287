//! Writes result messages for people and for programs.
//!
//! This crate is internal to lossfold: its interface may change in any release.

mod aggregate;
mod calibration;
mod capital;
mod counts;
mod drc;
mod drc_rows;
mod explain;
mod factors;
mod figures;
mod html;
mod json;
mod optimum;
mod pre_trade;
mod records;
mod rejects;
mod rows;
mod simulation;
mod stored;
mod tables;
mod terminal;
mod tranches;
mod wide;

pub use aggregate::{write_aggregate_csv, write_aggregate_json};
pub use calibration::write_calibration_csv;
pub use capital::write_capital_csv;
pub use counts::write_counts_csv;
pub use drc_rows::{write_drc_csv, write_drc_table};
pub use explain::write_explanation_csv;
pub use factors::{write_factors_csv, write_loadings, write_matrix};
pub use figures::{amount, error, fixed, printable};
pub use html::{
    AggregatePage, BatchPage, BatchRun, CapitalPage, DrcPage, ExplanationPage, Page, Sources, Split,
    write_calibration_page,
};
pub use json::write_json;
pub use optimum::write_optimum_csv;
pub use records::TableFormat;
pub use rejects::{Rejected, write_rejects};
pub use rows::{inert, write_csv, write_pmf};
pub use stored::{write_book, write_books, write_drc_book, write_jobs, write_live_books};
pub use terminal::Terminal;
pub use tranches::write_tranches_csv;
