//! JSON that is indented at the top, with one line for each row of a list within a list.

use serde::Serialize;
use serde_json::Serializer;
use serde_json::ser::Formatter;
use std::io::{self, Write};

/// The proto3 JSON form of a message, with zeros printed too.
pub fn write_json(mut out: impl Write, message: &impl Serialize) -> io::Result<()> {
    message.serialize(&mut Serializer::with_formatter(&mut out, Layout::default()))?;
    writeln!(out)
}

#[derive(Default)]
struct Layout {
    /// The objects and lists that are open and indented, the lists among them, and those that are open within a row.
    depth: usize,
    lists: usize,
    in_row: usize,
    has_value: bool,
}

impl Layout {
    #[inline]
    fn open(&mut self, out: &mut (impl Write + ?Sized), bracket: u8) -> io::Result<()> {
        if self.lists == 2 {
            self.in_row += 1;
        } else {
            (self.depth, self.lists) = (self.depth + 1, self.lists + usize::from(bracket == b'['));
        }
        self.has_value = false;
        out.write_all(&[bracket])
    }

    #[inline]
    fn close(&mut self, out: &mut (impl Write + ?Sized), bracket: u8) -> io::Result<()> {
        if self.in_row > 0 {
            self.in_row -= 1;
        } else {
            (self.depth, self.lists) = (self.depth - 1, self.lists - usize::from(bracket == b']'));
            if self.has_value {
                self.new_line(out, false)?;
            }
        }
        self.has_value = true;
        out.write_all(&[bracket])
    }

    #[inline]
    fn next(&mut self, out: &mut (impl Write + ?Sized), first: bool) -> io::Result<()> {
        self.has_value = true;
        match (self.in_row, first) {
            (0, _) => self.new_line(out, !first),
            (_, true) => Ok(()),
            (_, false) => out.write_all(b", "),
        }
    }

    fn new_line(&self, out: &mut (impl Write + ?Sized), comma: bool) -> io::Result<()> {
        const LINE: &[u8] = b",\n                                ";
        out.write_all(&LINE[usize::from(!comma)..(2 + 2 * self.depth).min(LINE.len())])
    }
}

impl Formatter for Layout {
    #[inline]
    fn begin_array<W: Write + ?Sized>(&mut self, out: &mut W) -> io::Result<()> {
        self.open(out, b'[')
    }

    #[inline]
    fn end_array<W: Write + ?Sized>(&mut self, out: &mut W) -> io::Result<()> {
        self.close(out, b']')
    }

    #[inline]
    fn begin_array_value<W: Write + ?Sized>(&mut self, out: &mut W, first: bool) -> io::Result<()> {
        self.next(out, first)
    }

    #[inline]
    fn begin_object<W: Write + ?Sized>(&mut self, out: &mut W) -> io::Result<()> {
        self.open(out, b'{')
    }

    #[inline]
    fn end_object<W: Write + ?Sized>(&mut self, out: &mut W) -> io::Result<()> {
        self.close(out, b'}')
    }

    #[inline]
    fn begin_object_key<W: Write + ?Sized>(&mut self, out: &mut W, first: bool) -> io::Result<()> {
        self.next(out, first)
    }

    #[inline]
    fn begin_object_value<W: Write + ?Sized>(&mut self, out: &mut W) -> io::Result<()> {
        out.write_all(b": ")
    }
}

#[test]
fn rows_of_inner_lists_take_one_line() {
    let value = serde_json::json!({"a": [{"b": [{"c": [1, {}], "d": "\n"}, 2], "e": []}], "f": {"g": 0.5}});
    let mut text = Vec::new();
    write_json(&mut text, &value).unwrap();
    let want = r#"{
  "a": [
    {
      "b": [
        {"c": [1, {}], "d": "\n"},
        2
      ],
      "e": []
    }
  ],
  "f": {
    "g": 0.5
  }
}
"#;
    assert_eq!(String::from_utf8(text).unwrap(), want);
}
