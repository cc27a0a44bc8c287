//! Cuts a book into chunks and joins them again.

use crate::v1::upload_book_request::Part;
use crate::v1::{Book, LabelColumn, LoadingColumn, NumberColumn, StateLossColumn, UploadBookRequest};
use std::ops::Range;

/// About the size of a chunk, far below the 4 MiB that gRPC peers accept by default.
/// With its last row it still fits the 256 KiB that the store would round it up to.
const CHUNK_BYTES: usize = 248 << 10;

/// The columns of numbers and those of texts, by shared or by mutable reference.
macro_rules! columns {
    ($book:expr, $iter:ident, $($mutable:tt)?) => {{
        let Book {
            id, obligor, loss, exposure, lgd, pd, rating, rho, loadings, labels, lgd_sd, lgd_rho, state_losses,
            coupon, maturity, numbers: further,
        } = $book;
        let mut numbers = vec![loss, exposure, lgd, pd, rho, lgd_sd, lgd_rho, coupon, maturity];
        let mut texts = vec![id, obligor, rating];
        for LoadingColumn { name: _, beta, factor } in loadings {
            numbers.push(beta);
            texts.push(factor);
        }
        numbers.extend(state_losses.$iter().map(|column| &$($mutable)? column.loss));
        numbers.extend(further.$iter().map(|column| &$($mutable)? column.values));
        texts.extend(labels.$iter().map(|column| &$($mutable)? column.values));
        (numbers, texts)
    }};
}

impl Book {
    fn columns(&self) -> (Vec<&Vec<f64>>, Vec<&Vec<String>>) {
        columns!(self, iter,)
    }

    fn columns_mut(&mut self) -> (Vec<&mut Vec<f64>>, Vec<&mut Vec<String>>) {
        columns!(self, iter_mut, mut)
    }

    /// The length of each column, used or not.
    fn lengths(&self) -> impl Iterator<Item = usize> {
        let (numbers, texts) = self.columns();
        numbers.into_iter().map(Vec::len).chain(texts.into_iter().map(Vec::len))
    }

    /// The length of the longest column.
    pub fn row_count(&self) -> usize {
        self.lengths().max().unwrap_or(0)
    }

    /// The same columns with these rows alone.
    pub fn rows(&self, rows: Range<usize>) -> Self {
        self.select(rows.start..rows.end.min(self.row_count()))
    }

    /// The same columns with these rows, in this order. A row may come more than once.
    pub fn select(&self, rows: impl Iterator<Item = usize> + Clone) -> Self {
        fn cut<T: Clone>(
            from: Vec<&Vec<T>>,
            to: Vec<&mut Vec<T>>,
            rows: &(impl Iterator<Item = usize> + Clone),
        ) {
            for (from, to) in from.into_iter().zip(to).filter(|column| !column.0.is_empty()) {
                to.reserve_exact(rows.size_hint().0);
                to.extend(rows.clone().filter_map(|row| from.get(row).cloned()));
            }
        }
        let further = |column: &NumberColumn| NumberColumn { name: column.name.clone(), values: Vec::new() };
        let loading =
            |column: &LoadingColumn| LoadingColumn { name: column.name.clone(), ..Default::default() };
        let label = |column: &LabelColumn| LabelColumn { name: column.name.clone(), values: Vec::new() };
        let state =
            |column: &StateLossColumn| StateLossColumn { state: column.state.clone(), loss: Vec::new() };
        let mut part = Self {
            loadings: self.loadings.iter().map(loading).collect(),
            labels: self.labels.iter().map(label).collect(),
            state_losses: self.state_losses.iter().map(state).collect(),
            numbers: self.numbers.iter().map(further).collect(),
            ..Self::default()
        };
        let (from, to) = (self.columns(), part.columns_mut());
        cut(from.0, to.0, &rows);
        cut(from.1, to.1, &rows);
        part
    }

    /// Turns its further numbers into labels, for a place that keeps only those.
    pub fn numbers_to_labels(&mut self) {
        let text = |value: &f64| if value.is_nan() { String::new() } else { value.to_string() };
        let label = |column: NumberColumn| LabelColumn {
            name: column.name,
            values: column.values.iter().map(text).collect(),
        };
        self.labels.extend(self.numbers.drain(..).map(label));
    }

    /// The rows in chunks of a size that suits a stream.
    pub fn chunks(&self) -> impl Iterator<Item = Self> {
        let ((numbers, texts), mut end, count) = (self.columns(), 0, self.row_count());
        let fixed = 8 * numbers.iter().filter(|column| !column.is_empty()).count();
        std::iter::from_fn(move || {
            let (start, mut bytes) = (end, 0);
            while end < count && bytes < CHUNK_BYTES {
                bytes += fixed
                    + texts
                        .iter()
                        .filter_map(|column| column.get(end))
                        .map(|text| text.len() + 2)
                        .sum::<usize>();
                end += 1;
            }
            (end > start).then(|| self.rows(start..end))
        })
    }

    /// The messages that `UploadBook` takes for this book.
    pub fn upload_requests(&self) -> Vec<UploadBookRequest> {
        let end = Part::RowCount(self.row_count().try_into().unwrap_or(u32::MAX));
        self.chunks()
            .map(Part::Rows)
            .chain([end])
            .map(|part| UploadBookRequest { part: Some(part) })
            .collect()
    }

    /// Appends a chunk. Returns false and changes nothing if the chunk's columns differ in length, or
    /// are not those of the rows so far.
    #[must_use]
    pub fn append(&mut self, mut chunk: Self) -> bool {
        let count = chunk.row_count();
        if chunk.lengths().any(|len| len != 0 && len != count) {
            return false;
        }
        if self.row_count() == 0 {
            *self = chunk;
            return true;
        }
        let used = |book: &Self| book.lengths().map(|len| len > 0).collect::<Vec<_>>();
        if self.rows(0..0) != chunk.rows(0..0) || used(self) != used(&chunk) {
            return count == 0;
        }
        let (mine, theirs) = (self.columns_mut(), chunk.columns_mut());
        mine.0.into_iter().zip(theirs.0).for_each(|(mine, theirs)| mine.append(theirs));
        mine.1.into_iter().zip(theirs.1).for_each(|(mine, theirs)| mine.append(theirs));
        true
    }
}
