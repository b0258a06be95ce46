//! The report: one HTML file.

use super::chart::{Bar, Lines, Series, bars, escape, figure, round_step};
use super::{CACHE, labels, percent, results, rows};
use crate::simulate::{Pace, Room, Run};

/// Charts of load on a page, and edges in each. More would make it slow to open.
const MAX_TIMELINES: usize = 24;
const MAX_EDGES: usize = 100;

pub fn page(runs: &[Run], command: &str) -> String {
    let rows = rows(runs);
    let words = rows[0].len() - results(runs).len();
    let row = |row: &Vec<String>, tag: &str| {
        let cells = row.iter().enumerate().map(|(at, cell)| {
            let class = if at < words { "" } else { " class='figure'" };
            format!("<{tag}{class}>{}</{tag}>", escape(cell))
        });
        format!("<tr>{}</tr>\n", cells.collect::<String>())
    };
    let body: String = rows[1..].iter().map(|cells| row(cells, "td")).collect();
    let timelines = runs.iter().zip(labels(runs, None)).take(MAX_TIMELINES);
    let left_out = match runs.len() > MAX_TIMELINES {
        true => format!(" These are the first {MAX_TIMELINES} of {} runs.", runs.len()),
        false => String::new(),
    };
    format!(
        include_str!("page.html"),
        style = include_str!("page.css"),
        command = escape(command),
        headings = row(&rows[0], "th"),
        rows = body,
        overview = hit_ratios(runs, false) + &hit_ratios(runs, true),
        highest = highest_loads(runs).unwrap_or_default(),
        left_out = left_out,
        timelines = timelines.map(|(run, label)| timeline(run, &label)).collect::<String>(),
    )
}

/// The one chart that best answers what was asked.
pub fn main_chart(runs: &[Run]) -> String {
    highest_loads(runs).unwrap_or_else(|| match runs {
        [run] => timeline(run, "Load on each edge"),
        _ => hit_ratios(runs, false),
    })
}

fn highest_loads(runs: &[Run]) -> Option<String> {
    let labelled = runs.iter().zip(labels(runs, Some("PACE")));
    let searched = labelled.filter(|(run, _)| run.scenario.pace == Pace::Highest);
    let bar = |(Run { outcome, .. }, name): (&Run, String)| {
        let (load, hits) = (percent(outcome.mean_edge_load), percent(outcome.hit_ratio));
        Bar { name, fraction: outcome.mean_edge_load, note: format!("{load} load, {hits} hits") }
    };
    let found: Vec<_> = searched.map(bar).collect();
    (!found.is_empty()).then(|| bars("Highest fleet load with no edge over capacity", &found))
}

fn hit_ratios(runs: &[Run], by_bytes: bool) -> String {
    let size = |room| match room {
        Some(Room::Objects(size) | Room::Bytes(size)) => (size.max(1) as f64).ln(),
        None => 0.0,
    };
    let mut rooms: Vec<_> = runs.iter().map(|run| run.scenario.room).collect();
    rooms.sort_by(|a, b| size(*a).total_cmp(&size(*b)));
    rooms.dedup();
    let (least, most) = (size(rooms[0]), size(rooms[rooms.len() - 1]));
    let along = |room| if most > least { (size(room) - least) / (most - least) } else { 0.5 };

    let mut series = Vec::<Series>::new();
    for (Run { scenario, outcome, .. }, name) in runs.iter().zip(labels(runs, Some(CACHE))) {
        let ratio = if by_bytes { outcome.byte_hit_ratio } else { outcome.hit_ratio };
        let point = (along(scenario.room), ratio);
        match series.iter_mut().find(|series| series.name == name) {
            Some(series) => series.points.push(point),
            None => series.push(Series { name, points: vec![point] }),
        }
    }
    series.iter_mut().for_each(|series| series.points.sort_by(|a, b| a.0.total_cmp(&b.0)));
    let mut x_ticks: Vec<_> = rooms
        .iter()
        .map(|&room| (along(room), room.map_or("as in the config".into(), |room| room.to_string())))
        .collect();
    x_ticks.dedup_by(|next, last| next.0 - last.0 < 0.1);
    let unit = if matches!(rooms[0], Some(Room::Objects(_))) { "objects" } else { "bytes" };
    let title = if by_bytes { "Byte hit ratio against size" } else { "Hit ratio against size" };
    let x_title = format!("{unit} in each edge's cache");
    Lines { title: title.into(), x_title, x_ticks, series, dots: true, capacity: false }.svg()
}

fn timeline(Run { scenario, timeline, outcome, .. }: &Run, label: &str) -> String {
    // The last second is seldom whole, and would draw a fall that never happened.
    let cut_short = timeline.points.len() > 2 && outcome.seconds.fract() < 0.95;
    let points = &timeline.points[..timeline.points.len() - usize::from(cut_short)];
    let last = points.len().max(2) as f64 - 1.0;
    let peak = |edge: usize| points.iter().map(|loads| loads[edge]).fold(0.0, f64::max);
    let mut edges: Vec<_> = (0..scenario.fleet.edges.len()).collect();
    edges.sort_by_cached_key(|&edge| std::cmp::Reverse(peak(edge).to_bits()));
    // Against the capacity, the lines of a fleet that is nearly idle would all lie on the axis.
    let capacity = peak(edges[0]) > 0.1;
    edges.truncate(MAX_EDGES);
    edges.sort_unstable();
    let series = edges.into_iter().map(|edge| Series {
        name: scenario.fleet.edges[edge].name.to_string(),
        points: points
            .iter()
            .zip(0..)
            .map(|(loads, nth)| (f64::from(nth) / last, loads[edge]))
            .collect(),
    });

    let seconds = last * timeline.step as f64;
    let units = [("days", 86_400.0), ("hours", 3600.0), ("minutes", 60.0)];
    let (unit, size) =
        units.into_iter().find(|unit| seconds > 3.0 * unit.1).unwrap_or(("seconds", 1.0));
    let (span, step) = (seconds / size, round_step(seconds / size / 8.0));
    let ticks = (0..=(span / step) as u32).map(|nth| f64::from(nth) * step);
    let x_ticks = ticks.map(|time| (time / span, figure(time))).collect();
    let (title, x_title, series) = (label.into(), unit.into(), series.collect());
    Lines { title, x_title, x_ticks, series, dots: false, capacity }.svg()
}
