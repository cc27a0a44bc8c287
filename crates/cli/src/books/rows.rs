//! The chunks of a download, as one table.

use crate::failure::Failure;
use lossfold_api::v1::DownloadLiveBookResponse;
use lossfold_live::{Kind, Table};
use std::io::{self, Write};

#[derive(Default)]
pub struct Rows(Option<Table>);

impl Rows {
    pub fn append(
        &mut self,
        DownloadLiveBookResponse { rows, drc_rows }: DownloadLiveBookResponse,
    ) -> Result<(), Failure> {
        let Some(rows) = rows.map(Table::from).or(drc_rows.map(Table::from)) else { return Ok(()) };
        let Some(whole) = &mut self.0 else {
            self.0 = Some(rows);
            return Ok(());
        };
        whole
            .append(rows)
            .then_some(())
            .ok_or_else(|| Failure::Other("the server sent chunks that do not fit together".to_owned()))
    }

    /// As CSV.
    pub fn write(self, out: impl Write) -> io::Result<()> {
        self.0.map_or(Ok(()), |whole| match whole.kind {
            Kind::Credit => lossfold_report::write_book(out, &whole.into()),
            Kind::Trading => lossfold_report::write_drc_book(out, &whole.into()),
        })
    }
}
