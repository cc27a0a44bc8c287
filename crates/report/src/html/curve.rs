//! The concentration curve: the share of the exposure that the largest borrowers have.

use super::canvas::{BLUE, GREY, GRID, font, svg};
use lossfold_api::v1::Concentration;
use maud::Markup;
use plotters::prelude::*;
use std::io;

pub fn concentration(found: &Concentration) -> io::Result<Markup> {
    let points = found
        .curve
        .iter()
        .map(|own| (100.0 * f64::from(own.count) / f64::from(found.count), 100.0 * own.share));
    svg((900, 300), |canvas| {
        let mut chart = ChartBuilder::on(canvas)
            .margin_top(12)
            .margin_right(24)
            .x_label_area_size(44)
            .y_label_area_size(72)
            .build_cartesian_2d(0.0..100.0, 0.0..100.0)?;
        chart
            .configure_mesh()
            .max_light_lines(0)
            .bold_line_style(GRID)
            .axis_style(GREY)
            .label_style(font(&GREY))
            .x_desc("Borrowers, from the largest down")
            .y_desc("Their exposure")
            .y_labels(6)
            .x_label_formatter(&|share| format!("{share:.0}%"))
            .y_label_formatter(&|share| format!("{share:.0}%"))
            .draw()?;
        chart.draw_series([PathElement::new([(0.0, 0.0), (100.0, 100.0)], GREY)])?;
        chart
            .draw_series(
                AreaSeries::new([(0.0, 0.0)].into_iter().chain(points), 0.0, BLUE.mix(0.12))
                    .border_style(BLUE.stroke_width(2)),
            )
            .map(drop)
    })
}
