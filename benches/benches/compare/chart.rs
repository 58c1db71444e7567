//! Every ratio of the runs with one task, as a chart.

use std::fmt::{self, Write};

use crate::cell::Cell;
use crate::site::Setting;

const WIDTH: f64 = 760.0;
const LEFT: f64 = 190.0;
/// The ratios at the two ends of the axis, which is logarithmic.
const ENDS: (f64, f64) = (0.25, 10.0);
const TICKS: [f64; 8] = [0.25, 0.5, 0.7, 1.0, 1.4, 2.0, 4.0, 8.0];

fn x(ratio: f64) -> f64 {
    let share = (ratio.clamp(ENDS.0, ENDS.1) / ENDS.0).log(ENDS.1 / ENDS.0);
    (LEFT + share * (WIDTH - LEFT - 20.0)).round()
}

fn colour(setting: Setting) -> &'static str {
    match setting {
        Setting::Loopback => "#64748b",
        Setting::Pinned => "#2563eb",
        Setting::Delayed => "#c2410c",
        Setting::Synced => "#15803d",
    }
}

pub(crate) fn chart(cells: &[Cell]) -> Result<String, fmt::Error> {
    let title =
        "Time as a share of the fastest peer's, with one task. Left of 1, txscope is faster.";
    let mut body = format!(r#"<text x="10" y="18" font-weight="bold">{title}</text>"#) + "\n";
    for (setting, left) in Setting::ALL.into_iter().zip((10..).step_by(70)) {
        writeln!(body, r#"<text x="{left}" y="36" fill="{}">● {setting}</text>"#, colour(setting))?;
    }
    writeln!(
        body,
        r#"<text x="300" y="36">The scale is logarithmic. A line is an interval.</text>"#
    )?;
    let (cells, mut y) = (Vec::from_iter(cells.iter().filter(|it| it.tasks == 1)), 50);
    for database in cells.chunk_by(|a, b| a.database == b.database) {
        y += 10;
        for first in database.iter().filter(|it| it.setting == database[0].setting) {
            y += 17;
            let name = format!("{}, {:?}", first.database, first.work);
            writeln!(
                body,
                r#"<text x="{}" y="{}" text-anchor="end">{name}</text>"#,
                LEFT - 10.0,
                y + 4
            )?;
            for (cell, y) in
                database.iter().filter(|it| it.work == first.work).zip((y - 4..).step_by(3))
            {
                let (ratio, colour) = (cell.ratio(), colour(cell.setting));
                let [low, middle, high] = [ratio.low, ratio.median, ratio.high].map(x);
                write!(body, r#"<path d="M{low} {y}H{high}" stroke="{colour}"/>"#)?;
                writeln!(body, r#"<circle cx="{middle}" cy="{y}" r="3" fill="{colour}"/>"#)?;
            }
        }
    }
    let mut grid = String::new();
    for tick in TICKS {
        let (x, stroke) = (x(tick), if tick.ln() == 0.0 { "black" } else { "#e2e8f0" });
        write!(grid, r#"<path d="M{x} 62V{}" stroke="{stroke}"/>"#, y + 12)?;
        writeln!(grid, r#"<text x="{x}" y="58" text-anchor="middle">{tick}</text>"#)?;
    }
    let size = format!(r#"width="{WIDTH}" height="{}""#, y + 20);
    Ok(format!(
        "<svg xmlns=\"http://www.w3.org/2000/svg\" {size} font-family=\"sans-serif\" \
         font-size=\"12\">\n<rect {size} fill=\"white\"/>\n{grid}{body}</svg>\n"
    ))
}
