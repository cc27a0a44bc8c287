//! Bar charts: a ranking, and waterfalls.

use super::canvas::{BLUE, Chart, Drawn, GREEN, GREY, GRID, INK, ORANGE, aligned, extent, font, svg};
use crate::figures::{fixed, signed, tick};
use maud::Markup;
use plotters::prelude::*;
use plotters::style::text_anchor::HPos;
use std::io;
use unicode_width::UnicodeWidthChar;

/// Half the page.
const WIDTH: u32 = 440;
const ROW: u32 = 24;
/// The pixels for a name beside its bar. The table next to the chart has all of it.
const NAME: i32 = 160;

/// The reader's font is not known, so this errs on the wide side.
fn pixels(c: char) -> i32 {
    match c {
        'W' | 'M' | 'm' | 'w' | '@' | '%' | '…' => 13,
        _ if c.is_uppercase() => 10,
        _ => 8 * c.width().unwrap_or(0) as i32,
    }
}

fn shortened(name: &str) -> String {
    let mut width = 0;
    let fits = |&c: &char| {
        width += pixels(c);
        width <= NAME
    };
    let start: String = name.chars().take_while(fits).collect();
    if start.len() < name.len() { start + "…" } else { start }
}

/// A bar for each name, from the top down. Those below zero are green.
pub fn ranking(bars: &[(String, f64)], axis: &str) -> io::Result<Markup> {
    let (low, high) = extent(bars.iter().map(|bar| bar.1));
    let names: Vec<String> = bars.iter().map(|bar| shortened(&bar.0)).collect();
    let margin = 24 + names.iter().map(|name| name.chars().map(pixels).sum()).max().unwrap_or(0);
    svg((WIDTH, ROW * (bars.len() as u32 + 1) + 44), |canvas| {
        let mut chart = ChartBuilder::on(canvas)
            .margin_top(ROW)
            .margin_left(margin)
            .margin_right(24)
            .x_label_area_size(44)
            .build_cartesian_2d(low..high, -(bars.len() as f64)..0.0)?;
        across(&mut chart, axis, high - low)?;
        for (row, (name, &(_, value))) in names.iter().zip(bars).enumerate() {
            let (middle, colour) = (-(row as f64) - 0.5, if value < 0.0 { GREEN } else { BLUE });
            chart.draw_series([Rectangle::new(
                [(0.0, middle - 0.33), (value, middle + 0.33)],
                colour.filled(),
            )])?;
            let place = (margin - 8, chart.backend_coord(&(low, middle)).1);
            canvas.draw(&Text::new(name.as_str(), place, aligned(&INK, HPos::Right)))?;
        }
        Ok(())
    })
}

/// From a named start through some changes to a named end. Each bar carries its figure.
pub fn waterfall(
    start: (&str, f64),
    changes: &[(&str, f64)],
    end: &str,
    decimals: usize,
) -> io::Result<Markup> {
    let mut bars = vec![(start.0, 0.0, start.1, BLUE, fixed(start.1, decimals))];
    let mut level = start.1;
    for &(name, change) in changes {
        bars.push((
            name,
            level,
            level + change,
            if change < 0.0 { GREEN } else { ORANGE },
            signed(change, decimals),
        ));
        level += change;
    }
    bars.push((end, 0.0, level, BLUE, fixed(level, decimals)));
    let (low, high) = extent(bars.iter().map(|bar| bar.2));
    svg((WIDTH, 250), |canvas| {
        let mut chart = ChartBuilder::on(canvas)
            .margin_top(28)
            .margin_bottom(28)
            .y_label_area_size(56)
            .build_cartesian_2d(0.0..bars.len() as f64, low..high)?;
        chart
            .configure_mesh()
            .disable_x_mesh()
            .max_light_lines(0)
            .bold_line_style(GRID)
            .axis_style(GREY)
            .label_style(font(&GREY))
            .y_labels(6)
            .y_label_formatter(&|&value| tick(value, high - low))
            .draw()?;
        for (place, (name, from, to, colour, figure)) in bars.iter().enumerate() {
            let at = |across: f64, height: f64| chart.backend_coord(&(place as f64 + across, height));
            let (top, bottom) = (at(0.18, from.max(*to)), at(0.82, from.min(*to)));
            if place + 1 < bars.len() {
                canvas.draw(&PathElement::new([at(0.82, *to), at(1.18, *to)], GREY))?;
            }
            // One trade is often less than a pixel of a book.
            canvas.draw(&Rectangle::new([top, (bottom.0, bottom.1.max(top.1 + 2))], colour.filled()))?;
            let (middle, foot) = at(0.5, low);
            canvas.draw(&Text::new(figure.as_str(), (middle, top.1 - 12), aligned(&INK, HPos::Center)))?;
            canvas.draw(&Text::new(shortened(name), (middle, foot + 16), aligned(&INK, HPos::Center)))?;
        }
        Ok(())
    })
}

/// A waterfall across the whole page, with a row for each step. A day's change is a sliver of the figure, so the
/// axis covers only the levels on the way, and the two ends are marks in place of bars.
pub fn bridge(before: f64, steps: &[(String, f64)], after: f64, decimals: usize) -> io::Result<Markup> {
    let changes = steps.iter().map(|step| signed(step.1, decimals));
    let figures =
        Vec::from_iter([fixed(before, decimals)].into_iter().chain(changes).chain([fixed(after, decimals)]));
    labelled_bridge("Before", before, steps, "After", after, &figures)
}

/// The same between two named ends, with the text of each row's figure.
pub fn labelled_bridge(
    first: &str,
    before: f64,
    steps: &[(String, f64)],
    last: &str,
    after: f64,
    figures: &[String],
) -> io::Result<Markup> {
    let mut rows = vec![(first.to_owned(), before, before, figures[0].clone())];
    for ((name, change), figure) in steps.iter().zip(&figures[1..]) {
        let level = rows[rows.len() - 1].2;
        rows.push((shortened(name), level, level + change, figure.clone()));
    }
    rows.push((last.to_owned(), after, after, figures[steps.len() + 1].clone()));
    let (low, high) =
        rows.iter().fold((before, before), |(low, high), row| (row.2.min(low), row.2.max(high)));
    let widest = |text: fn(&(String, f64, f64, String)) -> &String| {
        rows.iter().map(|row| text(row).chars().map(pixels).sum::<i32>()).max().unwrap_or(0)
    };
    let figures_end = widest(|row| &row.0) + 32 + widest(|row| &row.3);
    let room = (0.04 * (high - low)).max(1e-6 * high.abs());
    let (low, high) = if room > 1e-300 { (low - room, high + room) } else { (-1.0, 1.0) };
    svg((2 * WIDTH + 20, ROW * rows.len() as u32 + 36), |canvas| {
        let mut chart = ChartBuilder::on(canvas)
            .margin_top(6)
            .margin_left(figures_end + 40)
            .margin_right(44)
            .x_label_area_size(30)
            .build_cartesian_2d(low..high, -(rows.len() as f64)..0.0)?;
        across(&mut chart, "", high - low)?;
        for (place, (name, from, to, figure)) in rows.iter().enumerate() {
            let at = |level: f64, down: f64| chart.backend_coord(&(level, -(place as f64) - down));
            let is_end = place == 0 || place + 1 == rows.len();
            let (colour, least) = match to - from {
                _ if is_end => (BLUE, 3),
                0.0 => (GREY, 1),
                ..0.0 => (GREEN, 1),
                _ => (ORANGE, 1),
            };
            if place + 1 < rows.len() {
                canvas.draw(&PathElement::new([at(*to, 0.83), at(*to, 1.17)], GREY))?;
            }
            let (left, right) = (at(from.min(*to), 0.17), at(from.max(*to), 0.83));
            let spare = if right.0 - left.0 < least { least } else { 0 };
            canvas.draw(&Rectangle::new(
                [(left.0 - spare, left.1), (right.0 + spare, right.1)],
                colour.filled(),
            ))?;
            let (middle, ink) = (at(low, 0.5).1, if is_end { &BLUE } else { &INK });
            canvas.draw(&Text::new(name.as_str(), (0, middle), aligned(ink, HPos::Left)))?;
            canvas.draw(&Text::new(figure.as_str(), (figures_end, middle), aligned(ink, HPos::Right)))?;
        }
        Ok(())
    })
}

/// The grid and the axis of a chart whose bars lie across.
fn across(chart: &mut Chart, title: &str, span: f64) -> Drawn {
    chart
        .configure_mesh()
        .disable_y_mesh()
        .max_light_lines(0)
        .bold_line_style(GRID)
        .axis_style(GREY)
        .label_style(font(&GREY))
        .x_labels(5)
        .x_desc(title)
        .x_label_formatter(&|&value| tick(value, span))
        .draw()
}
