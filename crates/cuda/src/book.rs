//! Books' arrays on a device. They stay after their job, until the room is needed for another.

use crate::driver::Fault;
use crate::driver::memory::{Budget, Buffer};
use crate::driver::stream::Stream;
use crate::layout;
use bytemuck::cast_slice;
use lossfold_credit::backend::{Arrays, Pick};
use lossfold_run::Cause;
use std::sync::{Arc, Mutex, PoisonError};

/// The most books that stay, however small they are.
const MOST_BOOKS: usize = 64;

pub struct Resident {
    pub layout: layout::Book,
    _arrays: (Buffer<f64>, Buffer<u8>),
}

pub struct Shelf {
    pub budget: Arc<Budget>,
    /// The one used last comes last.
    books: Mutex<Vec<(blake3::Hash, Arc<Resident>)>>,
}

impl Shelf {
    pub fn new(budget: Arc<Budget>) -> Self {
        Self { budget, books: Mutex::default() }
    }

    pub fn key(book: &Arrays) -> blake3::Hash {
        let mut hasher = blake3::Hasher::new();
        let mut add = |bytes: &[u8]| _ = hasher.update(&bytes.len().to_le_bytes()).update(bytes);
        add(cast_slice(&[book.factors, crate::layout::link_code(book.link), book.linked]));
        add(cast_slice(&book.buckets.iter().map(|bucket| bucket.end).collect::<Vec<_>>()));
        numbers(book).for_each(|array| add(cast_slice(array)));
        for (_, pick) in &book.loadings {
            match pick {
                Pick::Fixed(factor) => [&[], &factor.to_le_bytes()[..]].into_iter().for_each(&mut add),
                Pick::PerRow(picks) => add(picks),
            }
        }
        hasher.finalize()
    }

    pub fn fetch(
        &self,
        key: blake3::Hash,
        book: &Arrays,
        stream: &mut Stream,
    ) -> Result<Arc<Resident>, Fault> {
        let mut books = self.books.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some(index) = books.iter().position(|book| book.0 == key) {
            books[index..].rotate_left(1);
            return Ok(books[books.len() - 1].1.clone());
        }
        let (names, columns) = (book.losses.len(), book.loadings.len());
        self.make_room(&mut books, names * (size_of::<f64>() * rows(book) + 1 + columns))?;
        let resident = Arc::new(self.upload(book, stream)?);
        books.push((key, resident.clone()));
        Ok(resident)
    }

    /// Lets `upload` take this many bytes of the books' share, for arrays that do not stay after their job.
    pub fn lend<T>(
        &self,
        bytes: usize,
        upload: impl FnOnce(&Arc<Budget>) -> Result<T, Fault>,
    ) -> Result<T, Fault> {
        let mut books = self.books.lock().unwrap_or_else(PoisonError::into_inner);
        self.make_room(&mut books, bytes)?;
        upload(&self.budget)
    }

    fn make_room(&self, books: &mut Vec<(blake3::Hash, Arc<Resident>)>, bytes: usize) -> Result<(), Fault> {
        let is_full = || self.budget.used() + bytes > self.budget.limit;
        while bytes <= self.budget.limit && (is_full() || books.len() >= MOST_BOOKS) {
            let Some(unused) = books.iter().position(|book| Arc::strong_count(&book.1) == 1) else { break };
            books.remove(unused);
        }
        if is_full() {
            let free = self.budget.limit - self.budget.used();
            let problem = format!("the book needs {bytes} bytes, and {free} are free for books");
            return Err(Fault::failed(Cause::Allocation, problem));
        }
        Ok(())
    }

    fn upload(&self, book: &Arrays, stream: &mut Stream) -> Result<Resident, Fault> {
        let (names, columns) = (book.losses.len(), book.loadings.len());
        let mut values = stream.allocate_under(&self.budget, rows(book) * names)?;
        for (row, array) in numbers(book).enumerate() {
            stream.write(&mut values, row * names, array)?;
        }
        let mut indices = stream.allocate_under::<u8>(&self.budget, (1 + columns) * names)?;
        let buckets =
            book.buckets.iter().zip(0..).flat_map(|(names, bucket)| names.clone().map(move |_| bucket));
        stream.write(&mut indices, 0, &buckets.collect::<Vec<_>>())?;
        for (row, (_, pick)) in (1..).zip(&book.loadings) {
            let picks: Vec<u8> = (0..names).map(|name| pick.factor(name) as u8).collect();
            stream.write(&mut indices, row * names, &picks)?;
        }
        // Other streams may read the arrays as soon as the shelf has them.
        stream.wait()?;
        let layout = layout::Book {
            names,
            buckets: book.buckets.len(),
            columns,
            factors: book.factors,
            independent: usize::from(book.own_deviations.is_empty()),
            link: crate::layout::link_code(book.link),
            linked: book.linked,
            losses: values.at(0),
            thresholds: values.at(names),
            own_deviations: values.at(2 * names),
            offsets: if book.offsets.is_empty() { 0 } else { values.at((3 + columns) * names) },
            betas: values.at(3 * names),
            picks: indices.at(names),
            bucket_of: indices.at(0),
        };
        Ok(Resident { layout, _arrays: (values, indices) })
    }
}

/// How many numbers each name has.
fn rows(book: &Arrays) -> usize {
    3 + book.loadings.len() + usize::from(!book.offsets.is_empty())
}

fn numbers<'a>(book: &Arrays<'a>) -> impl Iterator<Item = &'a [f64]> {
    [book.losses, book.thresholds, book.own_deviations]
        .into_iter()
        .chain(book.loadings.iter().map(|column| column.0))
        .chain([book.offsets])
}
