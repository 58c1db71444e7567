//! The figures as Markdown.

use crate::cell::Cell;
use crate::measure::Figures;
use crate::work::{MAX_TASKS, Work};

pub(crate) const FINALS: &str = "| Database | Tasks | Work | txscope: median / p99 / CPU, µs | Best \
    peer: median / p99 / CPU, µs | Best peer | Rounds | Ratio |\n|---|--:|---|--:|--:|---|--:|--:|";
const HEATS: &str = "| Database | Tasks | Work | Library | Median / p99 / CPU, µs | Per second |\n\
    |---|--:|---|---|--:|--:|";

fn cpu(figures: &Figures) -> f64 {
    figures.typical(|it| it.cpu) * 1e6
}

fn times(it: &Figures) -> String {
    format!("{} / {} / {:.0}", it.median().as_micros(), it.p99().as_micros(), cpu(it))
}

/// Of time with one task, and of throughput with many. It is bold if the peer is surely ahead.
fn ratio(cell: &Cell) -> String {
    let ratio = cell.ratio();
    let shown = if cell.tasks == 1 { ratio } else { ratio.inverse() };
    if ratio.low > 1.0 { format!("**{shown}**") } else { shown.to_string() }
}

pub(crate) fn final_line(cell: &Cell) -> String {
    let (ours, peer, Cell { tasks, work, .. }) = (cell.ours(), cell.best_peer(), cell);
    let (place, rounds, ratio) = (cell.place(), ours.rounds.len(), ratio(cell));
    let (ours, theirs, name) = (times(ours), times(peer), &peer.name);
    format!("| {place} | {tasks} | {work:?} | {ours} | {theirs} | {name} | {rounds} | {ratio} |")
}

pub(crate) fn tables(cells: &[Cell], works: &[Work]) -> String {
    let heats = cells.iter().flat_map(|cell @ Cell { tasks, work, .. }| {
        cell.heat.iter().map(move |it| {
            let (place, per_second) = (cell.place(), it.typical(|it| it.pace).recip());
            format!(
                "| {place} | {tasks} | {work:?} | {} | {} | {per_second:.0} |\n",
                it.name,
                times(it)
            )
        })
    });
    let cpus = |cell: &Cell| format!("{:.0} / {:.0}", cpu(cell.ours()), cpu(cell.best_peer()));
    [
        format!("\nThe heats\n\n{HEATS}\n{}", String::from_iter(heats)),
        format!(
            "One task: time, as a share of the best peer's\n\n{}",
            table(cells, works, 1, ratio)
        ),
        format!("Many tasks: throughput\n\n{}", table(cells, works, MAX_TASKS, ratio)),
        format!("One task: CPU in µs, txscope / best peer\n\n{}", table(cells, works, 1, cpus)),
    ]
    .join("\n")
}

fn table(cells: &[Cell], works: &[Work], tasks: i64, text: impl Fn(&Cell) -> String) -> String {
    let heads = String::from_iter(works.iter().map(|work| format!(" {work:?} |")));
    let mut table = format!("| Database |{heads}\n|---|{}\n", "--:|".repeat(works.len()));
    for row in cells.chunk_by(|a, b| a.place() == b.place()) {
        let find = |work| row.iter().find(|it| (it.tasks, it.work) == (tasks, work));
        let texts = works.iter().map(|work| find(*work).map_or("–".to_owned(), &text));
        table += &format!("| {} | {} |\n", row[0].place(), Vec::from_iter(texts).join(" | "));
    }
    table
}
