//! Properties, on seeded random files.

use crate::samples::samples;
use crate::{read, reader};
use lossfold_files::{Input, Labels};
use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};
use rand_pcg::Pcg64;

/// So many hundredths, with these marks.
fn spelt(hundredths: u64, between: &str, mark: char) -> String {
    let digits = (hundredths / 100).to_string();
    let groups: Vec<_> =
        digits.as_bytes().rchunks(3).rev().map(|group| str::from_utf8(group).unwrap()).collect();
    format!("{}{mark}{:02}", groups.join(between), hundredths % 100)
}

#[test]
fn a_book_keeps_its_bits_in_every_style() {
    for seed in 0..500 {
        let rng = &mut Pcg64::seed_from_u64(seed);
        let (mark, other) = *[('.', ","), (',', ".")].choose(rng).unwrap();
        let between = *["", other, " ", "\u{a0}", "'"].choose(rng).unwrap();
        let money = *["#", "$#", "# €", "CHF #", "#£"].choose(rng).unwrap();
        let negative = *["-#", "(#)", "#-", "\u{2212}#"].choose(rng).unwrap();
        let (heading, suffix, power) =
            *[("pd", "%", 2), ("PD", " bp", 4), ("PD (%)", "", 2), ("pd_bps", "", 4)].choose(rng).unwrap();
        let mut writer = csv::WriterBuilder::new()
            .delimiter(*b",;\t|".choose(rng).unwrap())
            .quote_style(*[csv::QuoteStyle::Necessary, csv::QuoteStyle::Always].choose(rng).unwrap())
            .terminator(*[csv::Terminator::CRLF, csv::Terminator::Any(b'\n')].choose(rng).unwrap())
            .from_writer(Vec::new());
        writer.write_record(["Loss", heading, "ID"]).unwrap();
        let (mut ids, mut losses, mut pds) = (Vec::new(), Vec::new(), Vec::new());
        for row in 0..rng.random_range(1..20) {
            let digits = rng.random_range(1..14);
            let (cents, rate, short) =
                (rng.random_range(0..10u64.pow(digits)), rng.random_range(0..10_000), rng.random());
            let inner: String = (0..3)
                .map(|_| *[',', ';', '\t', '"', '\n', '\r', ' ', 'é', '中', '|'].choose(rng).unwrap())
                .collect();
            let (id, loss) = (format!("<{inner}{row}"), money.replace('#', &spelt(cents, between, mark)));
            let loss = if short { negative.replace('#', &loss) } else { loss };
            writer.write_record([&loss, &(spelt(rate, between, mark) + suffix), &id]).unwrap();
            ids.push(id);
            losses.push(format!("{}{cents}e-2", if short { "-" } else { "" }).parse::<f64>().unwrap());
            pds.push(format!("{rate}e-{}", power + 2).parse::<f64>().unwrap());
        }
        let text = String::from_utf8(writer.into_inner().unwrap()).unwrap();
        let text = [*["", "\u{feff}"].choose(rng).unwrap(), *["", "A title\n\n"].choose(rng).unwrap(), &text]
            .concat();
        let bytes = match seed % 3 {
            0 => text.encode_utf16().flat_map(u16::to_le_bytes).collect(),
            1 => text.encode_utf16().flat_map(u16::to_be_bytes).collect(),
            _ => text.clone().into_bytes(),
        };
        let book = read(bytes, "").unwrap_or_else(|error| panic!("{error} in {text:?}")).0;
        assert_eq!((book.id, book.loss, book.pd), (ids, losses, pds), "{text:?}");
    }
}

#[test]
fn a_damaged_file_is_read_whole_or_refused() {
    let rng = &mut Pcg64::seed_from_u64(1);
    let mut outcomes = [0, 0];
    for (name, content) in ["book", "factors", "ratings"].into_iter().flat_map(samples) {
        for _ in 0..150 {
            let (mut bytes, at) = (content.clone(), rng.random_range(0..content.len()));
            bytes[at] = if rng.random() { rng.random() } else { *content.choose(rng).unwrap() };
            let input = Input::new(&name, bytes);
            if let Ok(matrix) = reader("").factors(&input) {
                assert!(
                    matrix.values.len() == matrix.names.len().pow(2)
                        && matrix.values.iter().all(|value| value.is_finite())
                );
            }
            let book = reader("").book(&input, Labels::Only(&[]));
            outcomes[usize::from(book.is_ok())] += 1;
            let book = book.unwrap_or_default();
            assert_eq!(book.exposure.len().max(book.loss.len()), book.pd.len(), "{name}");
            assert!(
                [book.exposure, book.lgd, book.pd].concat().iter().all(|value| value.is_finite()),
                "{name}"
            );
        }
    }
    assert!(outcomes.iter().all(|&count| count > 500), "{outcomes:?}");
}
