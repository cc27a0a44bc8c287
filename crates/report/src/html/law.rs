//! The charts of the distribution and of its tail.

use super::canvas::{BLUE, Canvas, Chart, Drawn, GREY, GRID, INK, ORANGE, PALE_BLUE, aligned, font, svg};
use super::outline::Outline;
use crate::figures::{fixed, percent, tick};
use crate::tables;
use lossfold_api::v1::Measures;
use maud::Markup;
use plotters::prelude::*;
use plotters::style::text_anchor::HPos;
use std::io;
use std::ops::Range;

const WIDTH: u32 = 900;
const PLOT_HEIGHT: u32 = 270;
/// Each mark's label has a line of its own above the plot, so that none can cover another.
const LINE: i32 = 17;
/// More confidences than this would hide the curve. The highest are marked.
const MARKED: usize = 3;

struct Mark {
    loss: f64,
    label: String,
    colour: RGBColor,
}

fn marks(all: &[Measures]) -> Vec<Mark> {
    let mut highest: Vec<_> = all.iter().collect();
    highest.sort_by(|a, b| b.confidence.total_cmp(&a.confidence));
    let mut marks = Vec::new();
    for at in highest.into_iter().take(MARKED).rev() {
        for (name, loss, colour) in [("VaR", at.value_at_risk, INK), ("ES", at.expected_shortfall, ORANGE)] {
            let label = format!("{} {name} {}", percent(at.confidence), fixed(loss, tables::decimals(all)));
            marks.push(Mark { loss, label, colour });
        }
    }
    marks.retain(|mark| mark.loss.is_finite());
    marks.sort_by(|a, b| a.loss.total_cmp(&b.loss));
    marks
}

/// Whether the likeliest losses tower so far over the rest that only a log scale shows both.
pub fn needs_log_scale(outline: &Outline) -> bool {
    let mut heights: Vec<f64> = outline.peaks.iter().map(|peak| peak.1).collect();
    heights.sort_by(|a, b| b.total_cmp(a));
    heights[heights.len().div_ceil(10).min(heights.len() - 1)] < 0.05 * heights[0]
}

pub fn distribution(outline: &Outline, measures: &[Measures]) -> io::Result<Markup> {
    let (least, most) =
        outline.peaks.iter().fold((1.0, 0.0), |(least, most), peak| (peak.1.min(least), peak.1.max(most)));
    let log = needs_log_scale(outline);
    let range = if log {
        (0.5 * least).max(1e-9 * most).log10().floor()..most.log10().ceil()
    } else {
        0.0..1.05 * most
    };
    let (floor, width) = (range.start, if outline.peaks.len() < 60 { 7 } else { 4 });
    plot(outline, measures, "Probability", range, log, |chart| {
        let stem = |&(loss, probability): &(f64, f64)| {
            let top = if log { probability.log10().max(floor) } else { probability };

            PathElement::new([(loss, floor), (loss, top)], PALE_BLUE.stroke_width(width))
        };
        chart.draw_series(outline.peaks.iter().map(stem)).map(drop)
    })
}

pub fn tail(outline: &Outline, measures: &[Measures]) -> io::Result<Markup> {
    let floor = (outline.cut.log10() + 1e-9).floor();
    plot(outline, measures, "Chance of a greater loss", floor..0.0, true, |chart| {
        let corners = outline.exceedance.iter().map(|&(loss, tail)| (loss, tail.log10().clamp(floor, 0.0)));
        chart
            .draw_series(AreaSeries::new(corners, floor, BLUE.mix(0.12)).border_style(BLUE.stroke_width(2)))
            .map(drop)
    })
}

/// On a log scale, the heights are powers of ten.
fn plot(
    outline: &Outline,
    measures: &[Measures],
    title: &str,
    heights: Range<f64>,
    log: bool,
    draw: impl FnOnce(&mut Chart) -> Drawn,
) -> io::Result<Markup> {
    let marks = marks(measures);
    let top = LINE * marks.len() as i32 + 8;
    svg((WIDTH, PLOT_HEIGHT + top as u32), |canvas| {
        let mut chart = ChartBuilder::on(canvas)
            .margin_top(top)
            .margin_right(24)
            .x_label_area_size(44)
            .y_label_area_size(92)
            .build_cartesian_2d(outline.low..outline.high, heights.clone())?;
        let height = |&height: &f64| match height.round() as i32 {
            _ if !log => tick(100.0 * height, 100.0 * heights.end) + "%",
            power if heights.start >= -7.0 => percent(10f64.powi(power)),
            0 => "1".to_owned(),
            power => format!("1e{power}"),
        };
        chart
            .configure_mesh()
            .disable_x_mesh()
            .max_light_lines(0)
            .bold_line_style(GRID)
            .axis_style(GREY)
            .label_style(font(&GREY))
            .x_desc("Loss")
            .y_desc(title)
            .x_label_formatter(&|&loss| tick(loss, outline.high - outline.low))
            .y_labels(if log { 1 + (heights.end - heights.start) as usize } else { 6 })
            .y_label_formatter(&height)
            .draw()?;
        draw(&mut chart)?;
        let feet: Vec<_> =
            marks.iter().map(|mark| chart.backend_coord(&(mark.loss, heights.start))).collect();
        draw_marks(canvas, &marks, &feet)
    })
}

/// Flags that step down away from their labels, so that no pole crosses a label.
fn draw_marks(canvas: &Canvas, marks: &[Mark], feet: &[(i32, i32)]) -> Drawn {
    let on_left = feet.iter().filter(|foot| foot.0 < WIDTH as i32 / 4).count();
    let leftwards = on_left == 0;
    for (index, (mark, &(x, foot))) in marks.iter().zip(feet).enumerate() {
        // With flags on both sides, one near the right edge points inwards.
        let inwards = leftwards || x > WIDTH as i32 * 3 / 4;
        let y = LINE * if leftwards { marks.len() - 1 - index } else { index } as i32 + LINE / 2;
        canvas.draw(&PathElement::new([(x, y - 6), (x, foot)], mark.colour))?;
        let (at, side) = if inwards { (x - 5, HPos::Right) } else { (x + 5, HPos::Left) };
        canvas.draw(&Text::new(mark.label.as_str(), (at, y), aligned(&mark.colour, side)))?;
    }
    Ok(())
}
